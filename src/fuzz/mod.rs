//! The fuzz targets, one for each parser. A target takes any bytes, and panics if a rule is broken.
//! `fuzz/run` runs them under libFuzzer. Those that need a module's insides are in that module.

mod compiler;
mod framing;
pub(crate) mod state;
pub(crate) mod trees;
mod xpath;

use std::rc::Rc;

use homeward_yang::Schema;
use homeward_yang::compiler::{Features, File};

type Target = fn(&[u8]);

/// Each by the name of its directory in `fuzz/seeds`.
pub const TARGETS: &[(&str, Target)] = &[
    #[cfg(feature = "tools")]
    ("bundles", homeward_collector::fuzz::bundles),
    ("framing", framing::framing),
    ("journal", crate::journal::fuzz::recovery),
    ("json", trees::json),
    ("producer", crate::ingest::fuzz::requests),
    ("syslog", crate::ingest::syslog::fuzz::datagram),
    ("udp", |input| homeward_net::udp_notif::reassembly::fuzz::datagrams(input, parts(input))),
    ("xml", trees::xml),
    ("xpath", xpath::expression),
    ("yang", compiler::modules),
];

/// The built-in schema, with modules that have every kind of event and of state.
pub(crate) fn schema() -> Rc<Schema> {
    const MODULES: [&str; 2] = [
        include_str!("../../tests/data/example-kinds.yang"),
        include_str!("../../tests/data/example-state.yang"),
    ];
    thread_local!(static SCHEMA: Rc<Schema> = {
        let files = MODULES.map(|text| File::parse(String::new(), text).unwrap());
        let mut schema = Schema::builtin();
        let errors = schema.load(&files, &[], &Features::new());
        assert!(errors.is_empty(), "{errors:?}");
        schema.into()
    });
    SCHEMA.with(Rc::clone)
}

/// The parts of an input that has several, which are apart by a line of `%%`.
pub(crate) fn parts(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    const MARK: &[u8] = b"\n%%\n";
    let mut start = 0;
    let ends = memchr::memmem::find_iter(input, MARK).chain([input.len()]);
    ends.map(move |end| &input[std::mem::replace(&mut start, end + MARK.len())..end])
}

#[test]
fn every_target_passes_its_seeds_and_their_beginnings() {
    for (name, target) in TARGETS {
        let directory = format!("{}/fuzz/seeds/{name}", env!("CARGO_MANIFEST_DIR"));
        for entry in std::fs::read_dir(directory).unwrap() {
            let path = entry.unwrap().path();
            println!("{}", path.display());
            let seed = std::fs::read(path).unwrap();
            for eighths in 0..=8 {
                target(&seed[..seed.len() * eighths / 8]);
            }
        }
    }
}

#[test]
fn the_targets_for_datagrams_pass_damaged_seeds() {
    let mut random = fastrand::Rng::with_seed(1);
    for (name, target) in TARGETS.iter().filter(|(name, _)| ["syslog", "udp"].contains(name)) {
        let directory = format!("{}/fuzz/seeds/{name}", env!("CARGO_MANIFEST_DIR"));
        let mut paths: Vec<_> =
            std::fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).collect();
        paths.sort();
        for path in paths {
            let seed = std::fs::read(path).unwrap();
            for _ in 0..500 {
                let mut input = seed.clone();
                for _ in 0..random.usize(1..5) {
                    let at = random.usize(..input.len());
                    let part = at..input.len().min(at + random.usize(1..30));
                    match random.u8(..4) {
                        0 => input[at] = random.u8(..),
                        1 => input[at] ^= 1 << random.u8(..8),
                        2 => drop(input.remove(at)),
                        _ => drop(input.splice(at..at, input[part].to_vec())),
                    }
                }
                target(&input);
            }
        }
    }
}
