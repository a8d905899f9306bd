//! index.html: one section per experiment, with its figure and the paper's numbers.

use super::{Claim, Experiment};

const END: &str = "</section>\n";
const STYLE: &str = "body{font:16px/1.5 system-ui,sans-serif;max-width:72em;margin:auto;padding:1em;color:#111;background:#fff}\
    img{max-width:100%}table{border-collapse:collapse}section{margin-top:3em}nav a{margin-right:.7em}\
    td,th{padding:.2em .7em;border-bottom:1px solid #ccc;text-align:left;vertical-align:top}\
    td:nth-child(2),td:nth-child(3){white-space:nowrap}.no{background:#fdecd9}";

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn start(experiment: &Experiment) -> String {
    format!("<section id=\"{}\">", experiment.name)
}

pub(super) fn section(experiment: &Experiment, claims: &[Claim], settings: &str) -> String {
    let (name, title) = (experiment.name, escape(experiment.title));
    let mut html = format!(
        "{}\n<h2>{title}</h2>\n<p>{}</p>\n<img src=\"{name}.png\" alt=\"{title}\">\n\
         <p><a href=\"{name}.csv\">{name}.csv</a>. {}</p>\n",
        start(experiment),
        escape(experiment.method),
        escape(settings)
    );
    if !claims.is_empty() {
        html += "<table>\n<tr><th>Quantity<th>Paper<th>Measured<th>Agrees<th>Why not\n";
        for claim in claims {
            let [paper, measured, verdict] = claim.cells().map(|cell| escape(&cell));
            let (name, note) = (escape(&claim.name), escape(claim.note.as_deref().unwrap_or("")));
            let class = if claim.agrees == Some(false) { " class=\"no\"" } else { "" };
            html +=
                &format!("<tr{class}><td>{name}<td>{paper}<td>{measured}<td>{verdict}<td>{note}\n");
        }
        html += "</table>\n";
    }
    html + END
}

/// An experiment's section in an earlier page.
pub(super) fn find_section(page: &str, experiment: &Experiment) -> Option<String> {
    let rest = &page[page.find(&start(experiment))?..];
    Some(rest[..rest.find(END)? + END.len()].to_owned())
}

/// The page, from each experiment's name and section.
pub(super) fn assemble(sections: &[(&str, &str)], claims: &[&Claim]) -> String {
    let count = |verdict| claims.iter().filter(|claim| claim.agrees == Some(verdict)).count();
    let link = |(name, _): &(&str, &str)| format!("<a href=\"#{name}\">{name}</a>\n");
    format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>fullframe study</title>\n<style>{STYLE}</style>\n<h1>The paper, measured</h1>\n\
         <p>The experiments of “Full-Frame OFDM-ISAC: Joint Constellation, Pilot, and Receive-Filter \
         Design” by Yang, Meng, Liu, Masouros and Han, run on fullframe's kernels. Of the numbers \
         compared, {} agree and {} do not. <a href=\"results.json\">results.json</a> lists them with \
         their tolerances.</p>\n<nav>\n{}</nav>\n{}</html>\n",
        count(true),
        count(false),
        sections.iter().map(link).collect::<String>(),
        sections.iter().map(|(_, html)| *html).collect::<String>()
    )
}
