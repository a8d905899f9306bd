//! The truth file: a CSV table of where each object was. docs/scoring.md describes it.

use std::path::Path;

use crate::error::require;
use crate::order::sort_rising;
use crate::sensing::Geometry;
use crate::sensing::score::Object;
use crate::{Error, Result, limits, text};

const COLUMNS: [&str; 8] =
    ["time_s", "range_m", "velocity_mps", "azimuth_deg", "x_m", "y_m", "vx_mps", "vy_mps"];
/// The first of these columns that a file has tells its objects apart.
const ID_COLUMNS: [&str; 7] = ["id", "name", "object", "object_id", "target", "track_id", "label"];
const TIME: usize = 0;
const RANGE: usize = 1;
const RATE: usize = 2;
const AZIMUTH: usize = 3;
const X: usize = 4;
const Y: usize = 5;
const VX: usize = 6;
const VY: usize = 7;

/// A value for each of [`COLUMNS`], or NaN if the file lacks that column.
type Row = [f64; COLUMNS.len()];

/// Each object's name and rows, in order of time.
pub(crate) struct TruthFile(Vec<(String, Vec<Row>)>);

impl TruthFile {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        Self::parse(&text::read(path, limits::METADATA_BYTES)?)
            .map_err(|error| error.at(path.display()))
    }

    fn parse(table: &str) -> Result<Self> {
        let names_time = |line: &&str| line.to_lowercase().contains(COLUMNS[TIME]);
        let lines: Vec<&str> = table.split('\n').collect();
        // NumPy writes its header as a comment.
        let skipped = lines.iter().position(|line| !line.starts_with('#') && names_time(line));
        let Some(skipped) = skipped.or_else(|| lines.iter().rposition(names_time)) else {
            return Err(Error::invalid(
                "it has no header with `time_s`; start it with a line such as time_s,id,x_m,y_m",
            ));
        };
        let header = lines[skipped].trim_start_matches(['#', ' ']);
        let delimiter =
            *b"\t;,| ".iter().find(|own| header.as_bytes().contains(own)).unwrap_or(&b',');
        // Where the first column is the id, `#1` is one.
        let first = header.split(char::from(delimiter)).next().unwrap_or("").trim_matches('"');
        let starts_with_id = ID_COLUMNS.iter().any(|name| text::same_name(first, name));
        let is_comment = |line: &str| {
            line.strip_prefix('#').is_some_and(|rest| {
                !starts_with_id || rest.starts_with(' ') || !rest.contains(char::from(delimiter))
            })
        };
        let rows = lines[skipped + 1..].iter().map(|line| if is_comment(line) { "" } else { line });
        let table = [header].into_iter().chain(rows).collect::<Vec<_>>().join("\n");
        let mut reader = csv::ReaderBuilder::new();
        reader.delimiter(delimiter).trim(csv::Trim::All).flexible(true);
        let mut reader = reader.from_reader(table.as_bytes());
        let damaged = |error: csv::Error| Error::invalid(format!("it is no CSV table: {error}"));
        let names = reader.headers().map_err(damaged)?.clone();
        let column = |name: &str| -> Result<Option<usize>> {
            let mut places = names.iter().enumerate().filter(|(_, own)| text::same_name(own, name));
            let (first, second) = (places.next(), places.next());
            require!(second.is_none(), "it has two columns `{name}`; keep one");
            Ok(first.map(|(place, _)| place))
        };
        let (id, places) = (
            ID_COLUMNS.iter().find_map(|name| column(name).transpose()).transpose()?,
            COLUMNS.iter().map(|name| column(name)).collect::<Result<Vec<_>>>()?,
        );
        let has = |own: usize| places[own].is_some();
        require!(
            has(TIME) && (has(RANGE) || has(Y)) && has(X) == has(Y) && has(VX) == has(VY),
            "it needs the columns `time_s` and `range_m`, or `time_s`, `x_m` and `y_m`; `vx_mps` goes with `vy_mps`"
        );

        let mut objects: Vec<(String, Vec<Row>)> = Vec::new();
        for record in reader.records() {
            let record = record.map_err(damaged)?;
            if record.iter().all(str::is_empty) || record == names {
                continue;
            }
            let line = skipped as u64 + record.position().map_or(0, csv::Position::line);
            require!(
                record.iter().skip(names.len()).all(str::is_empty),
                "line {line} has more values than the header; write numbers with a decimal point"
            );
            let mut row = [f64::NAN; COLUMNS.len()];
            for ((value, place), name) in row.iter_mut().zip(&places).zip(COLUMNS) {
                let Some(place) = *place else { continue };
                let spelled = record.get(place).unwrap_or("");
                // Where semicolons separate the values, a comma is the decimal mark.
                let spelled =
                    if delimiter == b';' { spelled.replace(',', ".") } else { spelled.into() };
                *value = text::number(&spelled)
                    .map_err(|error| error.at(format!("line {line}, {name}")))?;
            }
            let name = id.and_then(|place| record.get(place)).unwrap_or("");
            match objects.iter().position(|(own, _)| own == name) {
                Some(known) => objects[known].1.push(row),
                None => objects.push((name.to_owned(), vec![row])),
            }
            require!(
                objects.len() <= limits::SCATTERERS,
                "it has over {} objects; give each one `id` in all its rows",
                limits::SCATTERERS
            );
        }
        require!(!objects.is_empty(), "it has no rows; add two or more for each object");
        for (name, rows) in &mut objects {
            sort_rising(rows, |own| own[TIME]);
            rows.dedup_by(|a, b| a.map(f64::to_bits) == b.map(f64::to_bits));
            require!(
                rows.len() > 1 && rows.windows(2).all(|pair| pair[0][TIME] < pair[1][TIME]),
                "the object `{}` needs two or more rows, all at different times; give each object its own `id`",
                text::printable(name)
            );
        }
        Ok(Self(objects))
    }

    /// The objects that have rows before and after `time_s`, interpolated linearly.
    pub(crate) fn at(&self, time_s: f64, geometry: &Geometry) -> Vec<Object> {
        let object = |(id, (_, rows)): (u64, &(String, Vec<Row>))| {
            let next = rows.partition_point(|row| row[TIME] < time_s).max(1);
            let (before, after) =
                (rows[next - 1], rows.get(next).filter(|_| rows[0][TIME] <= time_s)?);
            let given = |value: f64| Some(value).filter(|own| !own.is_nan());
            let slope =
                |own: usize| given((after[own] - before[own]) / (after[TIME] - before[TIME]));
            let value = |own: usize| Some(before[own] + slope(own)? * (time_s - before[TIME]));
            let polar = || Some(geometry.place(value(RANGE)?, value(AZIMUTH)?));
            let place_m = value(X).zip(value(Y)).map(<[f64; 2]>::from).or_else(polar);
            let velocity_mps =
                value(VX).zip(value(VY)).or(slope(X).zip(slope(Y))).map(<[f64; 2]>::from);
            let projected = || {
                let ([gx, gy], [vx, vy]) = (geometry.range_gradient(place_m?), velocity_mps?);
                Some(gx * vx + gy * vy)
            };
            Some(Object {
                stays: false,
                id: Some(id),
                range_m: value(RANGE).or_else(|| Some(geometry.range_and_azimuth(place_m?).0))?,
                range_rate_mps: value(RATE).or_else(projected).or(slope(RANGE))?,
                place_m,
                velocity_mps,
            })
        };
        (0..).zip(&self.0).filter_map(object).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_place_gives_its_range_and_range_rate_however_the_table_was_saved() {
        for table in [
            "time_s,id,x_m,y_m\n0,a,0,40\n2.0,a,60,40\n",
            "Flight 7\n\nID;Time_s;X_m;Y_m;Note\n\"a\";2,0;60;40;\n;;;;\na;0;0,0;40;start\n",
            "# time_s x_m y_m\n0.0e+00 0 40\n2 60 40\n",
            "id,time_s,x_m,y_m\n#1,0,0,40\n# a remark, with a comma\n#1,2,60,40\n",
            "time_s,name,x_m,y_m\n0,a,0,40\n2,a,60,40\n3,b,0,9\n4,b,0,9\n",
            "# metres\ntime_s\tx_m\ty_m\n0\t0\t4e1\n2\t60\t40",
        ] {
            let truth = TruthFile::parse(table).unwrap();
            let [object] = truth.at(1.0, &Geometry::default())[..] else { panic!("{table}") };
            assert_eq!((object.range_m, object.range_rate_mps), (50.0, 18.0));
            assert_eq!(
                (object.place_m, object.velocity_mps),
                (Some([30.0, 40.0]), Some([30.0, 0.0]))
            );
            assert!(
                [-0.1, 2.1].iter().all(|time| truth.at(*time, &Geometry::default()).is_empty())
            );
        }
    }

    #[test]
    fn a_wrong_table_is_refused_with_its_cause() {
        for (table, cause) in [
            ("t,range\n0,1\n", "no header"),
            ("time_s,x_m\n0,1\n", "needs the columns"),
            ("time_s,range_m\n0,1\n1,far\n", "line 3, range_m"),
            ("time_s,range_m\n0,1\n1,2,5\n", "line 3 has more values"),
            ("time_s,range_m\n0,1\n0,9\n1,2\n", "its own `id`"),
        ] {
            let error = TruthFile::parse(table).err().unwrap().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
