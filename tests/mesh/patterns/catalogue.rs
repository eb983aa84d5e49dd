//! The files are all there, are in the docs, and work by themselves.

use super::{files, folder};
use crate::cli::outcome;
use crate::harness::selfserv;

#[test]
fn there_are_43_and_the_table_links_each() {
    let files = files();
    let page = include_str!("../../../docs/patterns.md");
    assert_eq!(files.len(), 43);
    for (file, number) in files.iter().zip(1..) {
        assert!(file.starts_with(&format!("{number:02}-")), "{file}");
        let row = page.lines().find(|line| line.starts_with(&format!("| {number} |")));
        assert!(
            row.is_some_and(|row| row.contains(&format!("](../examples/patterns/{file})"))),
            "{file}"
        );
    }
}

#[test]
fn all_are_sound_and_have_no_warnings() {
    let (code, output, errors) = outcome(selfserv(&folder()).arg("check").args(files()));
    let expected: String = files().iter().map(|file| format!("{file}: ok, sound\n")).collect();
    assert_eq!((code, output + &errors), (0, expected));
}

#[test]
fn each_runs_to_completion_by_itself() {
    let files = files();
    std::thread::scope(|scope| {
        for share in files.chunks(6) {
            scope.spawn(move || {
                for file in share {
                    let (code, _, errors) = outcome(selfserv(&folder()).args(["run", file]));
                    assert!(code == 0 && errors.contains(": completed in "), "{file}: {errors}");
                }
            });
        }
    });
}
