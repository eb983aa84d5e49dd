//! Breaks cycles, and gives each item a rank.

use super::{Link, Role};

/// Only a free link or a self-loop can have both ends on one rank.
pub fn ranks(count: usize, links: &[Link]) -> Vec<usize> {
    let mut successors = vec![Vec::new(); count];
    // Main links are followed first, so that a cycle is more likely cut at another.
    for role in [Role::Main, Role::Side, Role::Return] {
        for link in links.iter().filter(|link| link.role == role && link.from != link.to) {
            let (upper, lower) = if role == Role::Return {
                (link.to, link.from)
            } else {
                (link.from, link.to)
            };
            successors[upper].push(lower);
        }
    }
    let order = reverse_postorder(&successors);
    let mut turn = vec![0; count];
    for (at, item) in order.iter().enumerate() {
        turn[*item] = at;
    }
    // The links that go against this order are those that close a cycle.
    let mut below = vec![Vec::new(); count];
    for (from, targets) in successors.iter().enumerate() {
        for &to in targets {
            if turn[from] < turn[to] {
                below[from].push(to)
            } else {
                below[to].push(from)
            }
        }
    }
    let mut ranks = vec![0; count];
    for &item in &order {
        for &next in &below[item] {
            ranks[next] = ranks[next].max(ranks[item] + 1);
        }
    }
    // What nothing leads to belongs just above what it leads to.
    for item in 1..count {
        if ranks[item] == 0 {
            ranks[item] = below[item].iter().map(|next| ranks[*next] - 1).min().unwrap_or(0);
        }
    }
    ranks
}

fn reverse_postorder(successors: &[Vec<usize>]) -> Vec<usize> {
    let mut seen = vec![false; successors.len()];
    let mut order = Vec::new();
    for root in 0..successors.len() {
        if std::mem::replace(&mut seen[root], true) {
            continue;
        }
        let mut path = vec![(root, successors[root].iter())];
        while let Some((item, rest)) = path.last_mut() {
            if let Some(&next) = rest.find(|next| !seen[**next]) {
                seen[next] = true;
                path.push((next, successors[next].iter()));
            } else {
                order.push(*item);
                path.pop();
            }
        }
    }
    order.reverse();
    order
}
