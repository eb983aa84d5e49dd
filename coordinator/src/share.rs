//! Exact fractions of an activation, by which a join knows that it has all the threads without anyone
//! counting them.

use selfserv_proto::flow::{Share, share::Part};
use std::collections::BTreeMap;

pub(crate) fn whole() -> Share {
    Share {
        parts: vec![Part { halvings: 0, times: 1 }],
    }
}

/// Takes `count` equal shares out of `own`, leaving it some, and gives one of them.
pub(crate) fn give_away(own: &mut Share, count: usize) -> Share {
    let finest = own.parts.iter().map(|part| part.halvings).max().unwrap_or(0);
    let halvings = finest.saturating_add((count + 1).next_power_of_two().ilog2());
    add(
        own,
        Share {
            parts: vec![Part {
                halvings,
                times: -(count as i32),
            }],
        },
    );
    Share {
        parts: vec![Part { halvings, times: 1 }],
    }
}

/// The sum is in non-adjacent form, which is unique and has the fewest parts.
pub(crate) fn add(sum: &mut Share, other: Share) {
    let mut amounts = BTreeMap::<u32, i64>::new();
    for part in sum.parts.drain(..).chain(other.parts) {
        *amounts.entry(part.halvings).or_default() += i64::from(part.times);
    }
    while let Some((halvings, amount)) = amounts.pop_last() {
        let times = match halvings.checked_sub(1) {
            None => amount,
            Some(coarser) => {
                let times = (2 - (amount + 2 * amounts.get(&coarser).unwrap_or(&0)).rem_euclid(4)) * (amount & 1);
                if amount != times {
                    *amounts.entry(coarser).or_default() += (amount - times) / 2;
                }
                times
            }
        };
        if times != 0 {
            sum.parts.push(Part {
                halvings,
                times: times as i32,
            });
        }
    }
}
