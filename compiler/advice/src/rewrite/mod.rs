//! Writes the definition that a piece of advice asks for.

mod document;
mod enclose;
mod inward;
mod outward;
mod yaml;

use crate::Advice;
use crate::outline::{Outline, States};
use document::Document;
use selfserv_language::source::{Diagnostics, Severity, Source, parse};
use selfserv_language::{Checked, load};

/// The restructured definition as YAML, which passes `check`, or why there is none.
pub fn restructure(source: &Source, advice: &Advice) -> Result<String, String> {
    let original = checked(source).map_err(|error| format!("the definition does not pass `check`: {error}"))?;
    let tree = parse(source, &mut Diagnostics::default()).ok_or("the definition cannot be read")?;
    let outline = Outline::new(&original.definition);
    let find = |name: &String| {
        outline
            .named(name)
            .ok_or_else(|| format!("the definition has no state `{name}`"))
    };
    let seeds: States = advice.states.iter().map(find).collect::<Result<_, _>>()?;
    let name = advice.scopes.first().ok_or("the advice names no scope")?;
    let holds = |owner: &usize| seeds.contains(owner) || seeds.iter().all(|seed| outline.is_within(*seed, *owner));
    let owner = outline.owners(name).find(holds).filter(|_| !seeds.is_empty());
    let owner = owner.ok_or_else(|| format!("the definition has no `{name}` with the states of this advice"))?;

    let faults = advice.faults.iter().cloned().collect();
    let mut document = Document::new(&outline, tree.to_json());
    if advice.pattern.is_merge() && seeds.contains(&owner) {
        outward::move_rules(&mut document, owner, &seeds, &faults)?;
    } else {
        let failed = advice
            .scopes
            .get(1)
            .filter(|_| advice.pattern.is_merge())
            .map(find)
            .transpose()?;
        inward::move_rules(&mut document, owner, &seeds, &faults, failed)?;
    }

    let text = yaml::write(&document.root, &yaml::Comments::of(source, &tree));
    let written = Source::new(source.name.clone(), text.as_bytes());
    let new =
        checked(&written).map_err(|error| format!("the restructured definition would not pass `check`: {error}"))?;
    if new.soundness > original.soundness {
        return Err("the flow of the restructured definition could not be shown to be as sound".into());
    }
    if parse(&written, &mut Diagnostics::default()).is_none_or(|tree| tree.to_json() != document.root) {
        return Err("the definition has a value that cannot be written back as YAML unchanged".into());
    }
    Ok(text)
}

fn checked(source: &Source) -> Result<Checked, String> {
    let (checked, diagnostics) = load(source);
    let error = || {
        diagnostics
            .iter()
            .find(|it| it.severity == Severity::Error)
            .map(|it| it.message.clone())
    };
    checked.ok_or_else(|| error().unwrap_or_default())
}
