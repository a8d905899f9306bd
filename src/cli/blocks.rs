//! `fullframe blocks`.

use crate::flowgraph::{BlockType, Param, Registry, Waveform};
use crate::{Error, Result, text};

/// List the block types, or describe some
#[derive(clap::Args)]
#[command(after_help = "Examples:
  fullframe blocks
  fullframe blocks filter cfar
  fullframe blocks waveform")]
pub(super) struct Args {
    /// Block types to describe, or `waveform` for the keys of that table [default: all]
    names: Vec<String>,
    /// Print Markdown, as in the manual
    #[arg(long)]
    markdown: bool,
}

const WAVEFORM: &str = "The `[waveform]` table: the frame that every block works on.";

pub(super) fn run(args: Args, registry: &Registry) -> Result<()> {
    let all = || registry.types().iter().map(|kind| kind.name).chain(["waveform"]);
    let names: Vec<&str> = if args.names.is_empty() {
        all().collect()
    } else {
        args.names.iter().map(String::as_str).collect()
    };
    let (mut pages, mut listed) = (Vec::new(), Vec::new());
    for name in names {
        let (name, summary, ports, params) = match registry.find(name) {
            Some(kind) => (kind.name, kind.summary, ports(kind), kind.params),
            None if text::same_name(name, "waveform") => {
                ("waveform", WAVEFORM, String::new(), Waveform::PARAMS)
            }
            None => {
                return Err(Error::invalid(format!(
                    "unknown block type `{name}`; {}",
                    text::suggest(name, all())
                )));
            }
        };
        pages.push(if args.markdown {
            markdown(name, summary, &ports, params, &listed)
        } else {
            plain(name, summary, &ports, params)
        });
        listed.push((name, params));
    }
    let title = if args.markdown {
        "# Blocks\n\n`fullframe blocks --markdown` writes this page. [Flowgraphs](flowgraphs.md) says how to connect them.\n\n"
    } else {
        ""
    };
    super::print(&format!("{title}{}", pages.join("\n")))
}

fn ports(kind: &BlockType) -> String {
    let list = |verb: &str, parts: &[&str]| {
        (!parts.is_empty()).then(|| format!("{verb} {}.", parts.join(", ")))
    };
    let sentences = [
        list("Needs", kind.needs).or(Some("A source.".into())),
        list("Reads", kind.reads),
        list("Changes", kind.changes),
        list("Gives", kind.gives),
        list("Uses up", kind.uses_up),
        kind.feedback.then(|| "Its `feedback` port takes tracks.".into()),
        kind.sink.then(|| "It may end a chain.".into()),
    ];
    sentences.into_iter().flatten().collect::<Vec<_>>().join(" ")
}

fn plain(name: &str, summary: &str, ports: &str, params: &[Param]) -> String {
    let mut page = format!("{name}: {summary}\n");
    if !ports.is_empty() {
        page += &format!("  {ports}\n");
    }
    for param in params {
        let default =
            param.default.or(param.word).map_or(String::new(), |value| format!(" = {value}"));
        page +=
            &format!("  {}{default}  ({})\n      {}\n", param.name, param.accepts(), param.help);
    }
    page
}

/// A block that has several parameters in common with one that is already `listed` refers to it.
fn markdown(
    name: &str,
    summary: &str,
    ports: &str,
    params: &[Param],
    listed: &[(&str, &[Param])],
) -> String {
    let mut page = format!("## {name}\n\n{}\n", format!("{summary} {ports}").trim_end());
    let mut params = Vec::from_iter(params);
    let common = |others: &[Param]| params.iter().filter(|own| others.contains(own)).count();
    if let Some((other, others)) = listed.iter().find(|own| common(own.1) > 2) {
        let shared = params.extract_if(.., |own| others.contains(own));
        let names = Vec::from_iter(shared.map(|own| format!("`{}`", own.name))).join(", ");
        page += &format!("\nThese parameters are as in [`{other}`](#{other}): {names}.\n");
    }
    if !params.is_empty() {
        page += "\n| Parameter | Default | Accepts | Meaning |\n|---|---|---|---|\n";
    }
    for param in params {
        let default = param.default.or(param.word).unwrap_or_default();
        page += &format!(
            "| `{}` | {default} | {} | {} |\n",
            param.name,
            param.accepts(),
            param.help.replace('|', "\\|")
        );
    }
    page
}
