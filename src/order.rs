//! Sorting by a number.
//!
//! The standard library's sort is compiled anew for each comparison. Here it is compiled once,
//! which saves a twentieth of the build.

/// A stable sort, with the least `key` first.
pub(crate) fn sort_rising<T>(items: &mut [T], key: impl Fn(&T) -> f64) {
    if items.len() < 2 {
        return;
    }
    let mut order: Vec<(f64, usize)> = items.iter().map(key).zip(0..).collect();
    sort_keys(&mut order);
    for place in 0..order.len() {
        // An item that was swapped away earlier has gone to where its successor came from.
        let mut source = order[place].1;
        while source < place {
            source = order[source].1;
        }
        order[place].1 = source;
        items.swap(place, source);
    }
}

/// A stable sort, with the greatest `key` first.
pub(crate) fn sort_falling<T>(items: &mut [T], key: impl Fn(&T) -> f64) {
    sort_rising(items, |item| -key(item));
}

#[inline(never)]
fn sort_keys(order: &mut [(f64, usize)]) {
    order.sort_by(|a, b| a.0.total_cmp(&b.0));
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::dsp::testing::seeded;

    proptest! {
        #![proptest_config(seeded(100))]

        #[test]
        fn it_agrees_with_the_standard_stable_sort(keys: Vec<i8>) {
            let mut want: Vec<(usize, i8)> = keys.into_iter().enumerate().collect();
            let mut got = want.clone();
            want.sort_by_key(|own| std::cmp::Reverse(own.1));
            sort_falling(&mut got, |own| own.1.into());
            prop_assert_eq!(got, want);
        }
    }
}
