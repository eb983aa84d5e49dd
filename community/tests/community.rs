//! Policies and the rules of membership, on a community alone.

use selfserv_community::{Applicant, Community, Conduct, Objection, Occasion, read};
use selfserv_proto::peer::{Membership, membership::Standing};
use selfserv_proto::trace::candidate::Outcome;

const NOW: i64 = 1_000_000;

fn community(charter: &str) -> Community {
    Community::founded("home/c", read::charter("home/c", charter).unwrap()).unwrap()
}

/// The services' names in order, with a `!` after each that does not qualify. The node `away` is out of reach.
fn order_at(community: &mut Community, request: &str, now: i64, seed: u64) -> String {
    let request = request.to_owned().into();
    let occasion = Occasion {
        request: &request,
        now,
        seed,
        is_excluded: &|_| false,
        is_out_of_reach: &|node| node == "away",
    };
    let shown = community.shortlist(&occasion, true).into_iter().map(|candidate| {
        let mark = if candidate.outcome() == Outcome::Ineligible {
            "!"
        } else {
            ""
        };
        format!("{}{mark}", candidate.member.split_once('/').unwrap().1)
    });
    shown.collect::<Vec<_>>().join(" ")
}

fn order(community: &mut Community, request: &str) -> String {
    order_at(community, request, NOW, 0)
}

fn ask(community: &mut Community, member: &str, standing: Standing, by: Applicant, now: i64) -> Result<(), Objection> {
    let asked = Membership {
        member: member.into(),
        terms: "{}".into(),
        standing: standing.into(),
        lease_ms: 1000,
        ..Default::default()
    };
    for change in community.decide(asked, by, now)? {
        community.apply(change, now).unwrap();
    }
    Ok(())
}

#[test]
fn round_robin_is_fair_among_those_that_qualify() {
    let mut community = community("{members: [n/a, {service: n/b, when: 'input > 1'}, away/x, n/c]}");
    let orders: Vec<String> = ["1", "1", "2", "2", "\"two\""]
        .map(|request| order(&mut community, request))
        .into();
    assert_eq!(orders, ["a c x b!", "c a x b!", "a b c x", "b c a x", "c a x b!"]);
}

#[test]
fn random_gives_each_its_share() {
    let mut community = community("{members: [n/a, n/b, {service: n/no, when: false}, n/c], select: random}");
    let firsts: String = (0..3000)
        .map(|seed| order_at(&mut community, "1", NOW, seed).remove(0))
        .collect();
    for member in ['a', 'b', 'c'] {
        assert!((900..1100).contains(&firsts.matches(member).count()), "{member}");
    }
}

#[test]
fn least_busy_counts_each_request_once_and_equals_take_turns() {
    let mut community = community("{members: [n/a, n/b, n/c], select: least_busy}");
    for (member, it) in [("n/a", "1"), ("n/a", "2"), ("n/b", "3"), ("n/b", "3")].into_iter() {
        community.note_busy(member, it);
    }
    assert_eq!(order(&mut community, "1"), "c b a");
    community.note_end("n/b", "3", None, NOW);
    assert_eq!(
        [order(&mut community, "1"), order(&mut community, "1")],
        ["b c a", "c b a"]
    );
}

#[test]
fn quality_weighs_what_it_is_told_to_and_forgets_in_time() {
    let members =
        "[{service: n/quick, price: 30}, {service: n/sure, price: 20}, {service: n/cheap, price: 10}, n/mute]";
    for (weights, expected, later) in [
        ("{latency: 1}", "quick sure cheap mute", "quick"),
        ("{reliability: 1, price: 0.1}", "sure mute quick cheap", "cheap"),
        ("{price: 1}", "cheap sure quick mute", "cheap"),
    ] {
        let mut community = community(&format!("{{members: {members}, select: {{quality: {weights}}}}}"));
        for (member, time, failures) in [
            ("n/quick", 5, 1),
            ("n/sure", 50, 0),
            ("n/cheap", 500, 2),
            ("n/mute", 900, 0),
        ] {
            community.note_end(member, "", Some(Conduct::Answered(time)), NOW);
            (0..failures).for_each(|_| community.note_end(member, "", Some(Conduct::Failed), NOW));
        }
        assert_eq!(order(&mut community.clone(), "1"), expected, "{weights}");
        assert!(
            order_at(&mut community, "1", NOW + 61_000, 0).starts_with(later),
            "{weights}"
        );
    }
}

#[test]
fn rank_sees_the_request_the_attributes_and_the_history() {
    let mut community = community(
        "{select: {rank: 'member.attributes.stars * input - member.price - 100 * history.failures'}, when: 'member.price < 999', members: [
           {service: n/hostel, price: 20, attributes: {stars: 1}}, {service: n/palace, price: 200.5, attributes: {stars: 5}},
           {service: n/tent, price: 5}, {service: n/island, price: 999, attributes: {stars: 7}}]}",
    );
    assert_eq!(order(&mut community, "10"), "hostel palace island! tent!");
    assert_eq!(order(&mut community, "50"), "palace hostel island! tent!");
    community.note_end("n/palace", "", Some(Conduct::Failed), NOW);
    assert_eq!(order(&mut community, "50"), "hostel palace island! tent!");
}

#[test]
fn a_rest_doubles_with_each_failed_probe_and_only_one_request_probes() {
    let mut community = community("{members: [n/a, n/b], select: first, rest: {after: 2, for: 1s}}");
    (0..5).for_each(|_| community.note_end("n/a", "", Some(Conduct::Failed), 0));
    for end in [1000, 3000, 7000] {
        assert_eq!(
            [
                order_at(&mut community, "1", end - 1, 0),
                order_at(&mut community, "1", end, 0)
            ],
            ["b a", "a b"]
        );
        community.note_choice("n/a", end);
        assert_eq!(order_at(&mut community, "1", end, 0), "b a");
        community.note_end("n/a", "", Some(Conduct::Failed), end);
    }
    community.note_end("n/a", "", Some(Conduct::Answered(1)), 7001);
    assert_eq!(order_at(&mut community, "1", 7001, 0), "a b");
}

#[test]
fn a_renewal_keeps_a_lease_and_overrules_nothing() {
    use {Applicant::*, Standing::*};
    let mut community = community("{members: [n/listed], admit: [m], select: first}");
    for (member, standing, by, now, is_granted, expected) in [
        ("n/new", Active, Member, 0, false, "listed"),
        ("m/one", Active, Renewal, 0, true, "listed one"),
        ("m/two", Active, Member, 999, true, "listed one two"),
        ("n/listed", Left, Member, 1000, true, "two"),
        ("m/one", Active, Renewal, 1000, true, "one two"),
        ("n/listed", Active, Member, 1000, true, "listed one two"),
        ("m/one", Draining, Owner, 1000, true, "listed two"),
        ("m/one", Active, Renewal, 1000, true, "listed two"),
        ("m/one", Left, Owner, 1000, true, "listed two"),
        ("m/one", Active, Renewal, 1000, false, "listed two"),
        ("m/one", Active, Member, 1000, true, "listed two one"),
        ("n/listed", Left, Owner, 1000, true, "two one"),
        ("n/listed", Active, Member, 1000, false, "two one"),
    ] {
        let answer = ask(&mut community, member, standing, by, now);
        assert_eq!(
            (answer.is_ok(), order_at(&mut community, "1", now, 0).as_str()),
            (is_granted, expected),
            "{member} {answer:?}"
        );
    }
}

#[test]
fn a_full_community_takes_a_member_only_in_place_of_an_expired_one() {
    let mut community = community("{admit: any}");
    let mut join = |number: u32, now| {
        ask(
            &mut community,
            &format!("n/m{number}"),
            Standing::Active,
            Applicant::Member,
            now,
        )
    };
    (0..10_000).for_each(|number| join(number, 0).unwrap());
    assert!(matches!(join(10_000, 999), Err(Objection::Full(_))));
    join(10_000, 1000).unwrap();
    assert_eq!(
        (
            community.members().count(),
            order_at(&mut community, "1", 1000, 0).as_str()
        ),
        (10_000, "m10000")
    );
}
