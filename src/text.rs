//! Decodes text that users wrote, and reads the numbers and names in it.

use std::io::Read;
use std::path::Path;

use crate::error::require;
use crate::{Error, Result};

/// Reads a text file of at most `limit` bytes. See [`decode`].
pub(crate) fn read(path: &Path, limit: u64) -> Result<String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .map_err(|error| Error::invalid(format!("cannot read {}: {error}", path.display())))?;
    require!(
        bytes.len() as u64 <= limit,
        "{} is larger than the limit of {} MiB for this kind of file; check that it is the right file",
        path.display(),
        limit >> 20
    );
    decode(&bytes).map_err(|error| error.at(path.display()))
}

/// Decodes UTF-8, or UTF-16 with a byte-order mark, and makes every line end in `\n`.
pub(crate) fn decode(bytes: &[u8]) -> Result<String> {
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    match text
        .lines()
        .position(|line| line.contains('\0') || (is_malformed && line.contains('\u{FFFD}')))
    {
        Some(line) => Err(Error::invalid(format!(
            "line {} is not UTF-8 text; save the file as UTF-8",
            line + 1
        ))),
        // Old Windows tools end a file with Ctrl-Z.
        None => Ok(text.trim_end_matches('\u{1A}').to_owned()),
    }
}

/// Reads a finite number such as `50e6`, `50000000.0`, `50_000_000`, `50M` or `5.8 GHz`.
pub(crate) fn number(text: &str) -> Result<f64> {
    let plain = text.trim().replace('_', "").replace('\u{2212}', "-");
    let unit =
        ["hz", "s/s", "sps"].iter().find(|unit| plain.to_ascii_lowercase().ends_with(**unit));
    let plain = &plain[..plain.len() - unit.map_or(0, |unit| unit.len())];
    // The exponent is appended as text, so that `5.8G` is the same float as `5.8e9`.
    let spelled = match plain.char_indices().next_back() {
        Some((end, 'k' | 'K')) => format!("{}e3", plain[..end].trim_end()),
        Some((end, 'M')) => format!("{}e6", plain[..end].trim_end()),
        Some((end, 'G' | 'g')) => format!("{}e9", plain[..end].trim_end()),
        _ => plain.trim_end().to_owned(),
    };
    spelled.parse().ok().filter(|value: &f64| value.is_finite()).ok_or_else(|| {
        Error::invalid(format!(
            "`{}` is not a number; write it like 0.5, 50e6 or 50M",
            printable(text)
        ))
    })
}

/// Whether two names are the same but for letter case, and `-` against `_`.
pub(crate) fn same_name(a: &str, b: &str) -> bool {
    let fold = |byte: u8| if byte == b'-' { b'_' } else { byte.to_ascii_lowercase() };
    a.trim().bytes().map(fold).eq(b.trim().bytes().map(fold))
}

/// The end of a message about an unknown `name`: the nearest known name, or else all of them.
pub(crate) fn suggest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    suggest_among(name, &known.into_iter().collect::<Vec<_>>())
}

fn suggest_among(name: &str, known: &[&str]) -> String {
    let name = name.to_lowercase();
    let likeness = |candidate: &str| strsim::jaro_winkler(&name, &candidate.to_lowercase());
    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        None => "there are none to choose from".to_owned(),
        Some(best) if likeness(best) > 0.8 => format!("did you mean `{best}`?"),
        Some(_) => format!("choose from {}", known.join(", ")),
    }
}

/// Users' text made safe for a terminal: control characters are shown as escapes.
pub(crate) fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() && character != '\n' {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        let windows = "a = \"é漢\"\r\nb = 2\r\n";
        let wide = |unit: fn(u16) -> [u8; 2], mark: &str| -> Vec<u8> {
            format!("{mark}{windows}").encode_utf16().flat_map(unit).collect()
        };
        for bytes in [
            format!("\u{FEFF}{windows}").into_bytes(),
            wide(u16::to_le_bytes, "\u{FEFF}"),
            wide(u16::to_be_bytes, "\u{FEFF}"),
        ] {
            assert_eq!(decode(&bytes).unwrap(), "a = \"é漢\"\nb = 2\n");
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        let error = decode(b"a = 1\n# caf\xE9\n").unwrap_err();
        assert!(error.to_string().contains("line 2"));
        assert!(decode(b"a\0 \0=\0").unwrap_err().to_string().contains("save the file as UTF-8"));
    }

    #[test]
    fn numbers_are_read_however_they_are_spelled() {
        for text in ["50e6", "50000000.0", "50M", "50 MHz", "50_000_000", "0.05G", "50 MS/s"] {
            assert_eq!(number(text).unwrap(), 50e6, "{text}");
        }
        assert_eq!(number("5.8G").unwrap(), 5.8e9);
        for text in ["", "M", "50m", "nan", "inf", "1,5", "1e999", "é"] {
            assert!(number(text).is_err(), "{text}");
        }
    }

    #[test]
    fn suggestions_name_the_nearest_or_all() {
        assert_eq!(suggest("cfra", ["cfar", "map"]), "did you mean `cfar`?");
        assert_eq!(suggest("zzz", ["cfar", "map"]), "choose from cfar, map");
    }
}
