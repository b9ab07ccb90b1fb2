//! Any bytes are read with what is detected, and with each layout forced. What is understood must
//! come back unchanged through our own CSV, and a refusal must be safe to print.

#![no_main]

use rbac_common::permission::Permission;
use rbac_common::text::printable;
use rbac_engineering::intake::{Format, Layout, read};

fn formats() -> [Format; 5] {
    let laid_out = |layout| Format {
        layout: Some(layout),
        ..Format::default()
    };
    let spelled_out = Format {
        delimiter: Some(';'),
        no_header: true,
        user_column: Some("2".to_owned()),
        permission_column: Some("1".to_owned()),
        ..Format::default()
    };
    [
        Format::default(),
        laid_out(Layout::Pairs),
        laid_out(Layout::Grid),
        laid_out(Layout::TransposedGrid),
        spelled_out,
    ]
}

/// A row that the reader passes over by design: the heading again, or one such as `Total,12`.
fn is_heading_or_total((user, permission): (&str, &Permission)) -> bool {
    let (action, letters) = (
        permission.bare(),
        user.replace(|c: char| !c.is_alphanumeric(), ""),
    );
    let is_total = ["total", "sum"]
        .iter()
        .any(|word| letters.to_lowercase().contains(word));
    (user, &*action) == ("user", "permission") || is_total && action.parse::<u64>().is_ok()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for format in formats() {
        match read(bytes, &format) {
            Ok(intake) => {
                assert!(intake.access.pairs().next().is_some());
                let written = intake.access.to_csv();
                if intake.access.pairs().any(is_heading_or_total) {
                    continue;
                }
                let again = read(written.as_bytes(), &Format::default());
                let again = again.unwrap_or_else(|error| panic!("{error}\n{written:?}"));
                assert_eq!(again.access, intake.access, "{written:?}");
            }
            Err(error) => assert_eq!(printable(&error.to_string()), error.to_string()),
        }
    }
});
