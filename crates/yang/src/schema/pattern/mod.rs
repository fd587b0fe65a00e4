//! The regular expressions of XML Schema (Part 2, appendix F), for `pattern` and `re-match`. They
//! run as a Thompson automaton, so matching takes time linear in the text.

mod automaton;
mod error;
mod parser;

pub(crate) use automaton::Pattern;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_matches_the_whole_text_or_not_at_all() {
        for (pattern, good, bad) in [
            ("", "", "a"),
            ("ab|c|", "c", "abc"),
            ("^a$", "^a$", "a"),
            ("(a|b)+c?", "abba", "c"),
            ("(a*)*b{0}", "aa", "ab"),
            ("(ab){2,3}", "ababab", "abababab"),
            ("a{2,}", "aaa", "a"),
            (".", "𝄞", "\n"),
            ("[a-z-[aeiou-[e]]]+", "bed", "bad"),
            ("[^a-c-[x]]", "d", "x"),
            ("[-a][+-][a-c-_]", "---", "--d"),
            (r"\d\D\s\S\w\W", "٣x\t.é-", "3x .__"),
            (r"\i\c*", "a:b-1", "1a"),
            (r"\p{Lu}\P{L}\p{Sc}\p{Zs}\p{Pd}\p{Cn}", "É1€ -\u{378}", "é1€ -\u{378}"),
            (r"\p{IsBasicLatin}\p{IsLatin-1Supplement}", "eé", "ee"),
        ] {
            let compiled = Pattern::compile(pattern).unwrap();
            assert_eq!(compiled.is_match(good, &mut 1000), Some(true), "{pattern}");
            assert_eq!(compiled.is_match(bad, &mut 1000), Some(false), "{pattern}");
        }
    }

    #[test]
    fn malformed_and_oversized_patterns_are_refused() {
        let all = r"( ) [ [] [z-a] [a-\d] a** a{2,1} a{,1} \ \b \p{} \p{IsThai} (a{999}){999}";
        for pattern in all.split(' ').chain([&*"(".repeat(9000), &"[a-".repeat(9000)]) {
            assert!(Pattern::compile(pattern).is_err(), "{pattern}");
        }
    }

    #[test]
    fn matching_costs_steps_in_proportion_to_the_text() {
        let pattern = Pattern::compile("(a|a*)*b").unwrap();
        let text = "a".repeat(1000);
        assert_eq!(pattern.is_match(&text, &mut 5000), Some(false));
        assert_eq!(pattern.is_match(&text, &mut 500), None);
    }

    #[test]
    fn garbage_never_panics() {
        let pieces: Vec<_> =
            r"a é ( ) | * + ? { } {2} {0,3} , 9 [ ] ^ - \ p .".split(' ').collect();
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let text: String = (0..rng.u8(..9)).map(|_| *rng.choice(&pieces).unwrap()).collect();
            let _ = Pattern::compile(&text).map(|pattern| pattern.is_match("aaé", &mut 1000));
        }
    }

    #[test]
    fn only_a_large_pattern_or_an_unknown_block_is_unsupported() {
        for (pattern, is_unsupported, ending) in [
            ("(a{999}){999}", true, ": too large once its repetitions are written out"),
            (r"\p{IsThai}", true, ": the block \"IsThai\" is not supported; write a range"),
            (&"(".repeat(40), false, ": nested too deeply"),
            ("a)", false, "pattern \"a)\": a \")\" closes nothing"),
        ] {
            let error = Pattern::compile(pattern).unwrap_err();
            assert_eq!(error.is_unsupported(), is_unsupported, "{error}");
            assert!(error.to_string().ends_with(ending), "{error}");
        }
    }
}
