//! Times a community's choice among 1,000 members, in this process.

use anyhow::{Result, anyhow, ensure};
use selfserv_community::{Community, Conduct, Occasion, read};
use serde_json::{Value, json};
use std::time::Instant;

const MEMBERS: usize = 1000;
const CHOICES: usize = 20_000;
const RANK: &str = "member.attributes.stars * input.comfort - member.price - history.latency_ms / 100";

pub fn report() -> Result<()> {
    println!("| `select` | median | 99th percentile |\n|---|---|---|");
    let words = ["first", "round_robin", "random", "least_busy", "quality"].map(|word| (word, json!(word), 2));
    let others = [
        ("rank", json!({"rank": RANK}), 2),
        ("sealed_bid", json!("sealed_bid"), 2),
        ("first, where one in 1,000 qualifies", json!("first"), MEMBERS),
    ];
    for (name, select, zones) in words.into_iter().chain(others) {
        let mut times = measure(select, zones)?;
        times.sort_by(f64::total_cmp);
        println!(
            "| {name} | {:.1} µs | {:.1} µs |",
            times[CHOICES / 2],
            times[CHOICES * 99 / 100]
        );
    }
    Ok(())
}

/// In microseconds. Each member serves one of `zones`. Every request differs, and every choice changes the history.
fn measure(select: Value, zones: usize) -> Result<Vec<f64>> {
    let member = |number: usize| {
        json!({
            "service": format!("n{}/m{number}", number % 50), "price": 50 + number * 7 % 101,
            "attributes": {"stars": 1 + number % 5}, "when": format!("input.zone == {}", number % zones),
        })
    };
    let charter = json!({"select": select, "members": (0..MEMBERS).map(member).collect::<Value>()}).to_string();
    let founded = read::charter("home/c", &charter).and_then(|charter| Community::founded("home/c", charter));
    let mut community = founded.map_err(|cause| anyhow!(cause))?;
    let choose = |number: usize| {
        let zone = number * 7919 % zones;
        let request = json!({"zone": zone, "comfort": number as f64 / 1000.0, "guest": "Ada"})
            .to_string()
            .into();
        let (now, seed, referral, start) = (number as i64, number as u64, number.to_string(), Instant::now());
        let occasion = Occasion {
            request: &request,
            now,
            seed,
            is_excluded: &|_| false,
            is_out_of_reach: &|_| false,
        };
        let chosen = community.shortlist(&occasion, true).swap_remove(0).member;
        community.note_choice(&chosen, now);
        community.note_busy(&chosen, &referral);
        let time = start.elapsed().as_secs_f64() * 1e6;
        community.note_end(&chosen, &referral, Some(Conduct::Answered(number as i64 % 40)), now);
        let index: usize = chosen.rsplit('m').next().unwrap_or_default().parse()?;
        ensure!(index % zones == zone, "`{chosen}` does not serve zone {zone}");
        Ok(time)
    };
    (0..CHOICES).map(choose).collect()
}
