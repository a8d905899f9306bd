//! GNU Radio's serialised polymorphic types (PMTs), as far as headers and tags need them.
//!
//! Each value is a tag byte and a big-endian body.

/// Levels of nesting. A dictionary nests by one for each entry.
const MAX_DEPTH: usize = 256;

pub(super) enum Pmt<'a> {
    Boolean(bool),
    Symbol(&'a [u8]),
    Number(f64),
    /// A pair, tuple or vector.
    Sequence(Vec<Pmt<'a>>),
    /// A value that no header field of ours has.
    Other,
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

impl<'a> Pmt<'a> {
    /// Reads one value off the front of `bytes`.
    pub(super) fn read(bytes: &mut &'a [u8]) -> Option<Self> {
        Self::read_nested(bytes, MAX_DEPTH)
    }

    fn read_nested(bytes: &mut &'a [u8], depth: usize) -> Option<Self> {
        let depth = depth.checked_sub(1)?;
        let sequence = |bytes: &mut &'a [u8], count: u32| {
            let items = (0..count).map(|_| Self::read_nested(bytes, depth));
            items.collect::<Option<_>>().map(Self::Sequence)
        };
        let [tag] = take(bytes)?;
        Some(match tag {
            0 | 1 => Self::Boolean(tag == 0),
            2 => {
                let len = u16::from_be_bytes(take(bytes)?);
                Self::Symbol(bytes.split_off(..usize::from(len))?)
            }
            3 => Self::Number(i32::from_be_bytes(take(bytes)?).into()),
            4 => Self::Number(f64::from_be_bytes(take(bytes)?)),
            5 => take::<16>(bytes).map(|_| Self::Other)?,
            6 => Self::Other,
            // A dictionary is a list of pairs. Since version 3.9 its links have a tag of their own.
            7 | 9 => sequence(bytes, 2)?,
            8 | 12 => {
                let count = u32::from_be_bytes(take(bytes)?);
                sequence(bytes, count)?
            }
            10 => {
                let [kind, a, b, c, d, padding] = take(bytes)?;
                // Integers of each width, then f32, f64, and their complex forms.
                let size = *[1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16].get(usize::from(kind))?;
                let len = (u32::from_be_bytes([a, b, c, d]) as usize).checked_mul(size)?;
                bytes.split_off(..len.checked_add(padding.into())?).map(|_| Self::Other)?
            }
            11 => Self::Number(u64::from_be_bytes(take(bytes)?) as f64),
            13 => Self::Number(i64::from_be_bytes(take(bytes)?) as f64),
            _ => return None,
        })
    }

    pub(super) fn items(&self) -> &[Self] {
        if let Self::Sequence(items) = self { items } else { &[] }
    }

    /// A dictionary's value for `key`.
    pub(super) fn get(&self, key: &str) -> Option<&Self> {
        let [entry, rest] = self.items() else { return None };
        match entry.items() {
            [Self::Symbol(name), value] if *name == key.as_bytes() => Some(value),
            _ => rest.get(key),
        }
    }

    pub(super) fn number(&self) -> Option<f64> {
        if let Self::Number(number) = *self { number.is_finite().then_some(number) } else { None }
    }
}
