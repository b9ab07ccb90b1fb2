//! The installed example, the JSON Schema and the reference stay in step with the parser.

use std::collections::BTreeSet;

use rbac_common::policy::Document;

use crate::compile;

const EXAMPLE: &str = include_str!("../../../etc/rbac/policy.toml");
const SCHEMA: &str = include_str!("../../../etc/policy.schema.json");
const REFERENCE: &str = include_str!("../../../docs/policy.md");

#[test]
fn the_installed_policy_grants_nothing_until_its_example_is_uncommented() {
    assert_eq!(compile(EXAMPLE).unwrap().document(), &Document::default());
    let lines = EXAMPLE.lines().filter(|line| !line.starts_with("# "));
    let uncommented: Vec<_> = lines.map(|line| line.trim_start_matches('#')).collect();
    assert_eq!(
        compile(&uncommented.join("\n"))
            .unwrap()
            .document()
            .roles
            .len(),
        4
    );
}

#[test]
fn schema_and_reference_list_the_keys_that_the_parser_knows() {
    let schema: serde_json::Value = serde_json::from_str(SCHEMA).unwrap();
    for (header, pointer) in [
        ("", ""),
        ("[settings]", "/definitions/settings"),
        ("[role.a]", "/definitions/role"),
        ("[role.a.approval]", "/definitions/role/properties/approval"),
        ("[[role.a.command]]", "/definitions/command"),
        ("[admin_role.a]", "/definitions/admin_role"),
        ("[user.a]", "/definitions/user"),
        ("[group.a]", "/definitions/assignee"),
        ("[separation.a]", "/definitions/separation"),
    ] {
        // The parser answers an unknown key with the list of those that it asked for.
        let errors = compile(&format!("{header}\nqqqqqqqq = 1"))
            .unwrap_err()
            .to_string();
        let (_, known) = errors.split_once("the keys here are ").unwrap();
        let known: BTreeSet<_> = known.split(", ").collect();
        let properties = schema.pointer(pointer).unwrap()["properties"]
            .as_object()
            .unwrap();
        assert_eq!(
            known,
            properties.keys().map(String::as_str).collect(),
            "{header}"
        );
        for key in known {
            assert!(
                [format!("`{key}`"), format!("`[{key}")]
                    .iter()
                    .any(|shown| REFERENCE.contains(shown)),
                "{key}"
            );
        }
    }
}

#[test]
fn the_examples_in_the_reference_load() {
    let examples: Vec<_> = REFERENCE.split("```toml\n").skip(1).collect();
    assert!(!examples.is_empty());
    for example in examples {
        compile(example.split_once("```").unwrap().0).unwrap();
    }
}
