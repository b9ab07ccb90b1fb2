//! Reads a role's `command` and `edit` lists.

use super::Located;
use super::fields::{Fields, Values};
use super::tree::{Node, Value};
use crate::permission::{Command, Options};
use crate::spelling::check_name;

impl Values<'_> {
    /// The rules of `command`, followed by those of `edit`.
    pub(super) fn commands(&mut self, fields: &mut Fields) -> Vec<Located<Command>> {
        let mut rules = Vec::new();
        for node in self.items(fields.take("command")) {
            rules.extend(self.command(node));
        }
        let edits = fields.take("edit").and_then(|node| match node.value {
            // `rbacctl grant` could not add a plain path to a list of that form.
            Value::Tables(_) => self.refuse(
                node.at,
                "`edit` cannot be written with [[double brackets]]",
                r#"write edit = ["/etc/FILE", { path = "/srv/FILE", run_as = "USER" }]"#,
            ),
            _ => Some(node),
        });
        for node in self.items(edits) {
            rules.extend(self.edit(node));
        }
        rules.shrink_to_fit();
        rules
    }

    fn optional_name(&mut self, node: Option<Node>, what: &str) -> Option<String> {
        let name = self.text(node, |name| {
            check_name(what, name).map(|()| name.to_owned())
        });
        name.map(|name| name.value)
    }

    fn command(&mut self, node: Node) -> Option<Located<Command>> {
        let at = node.at;
        let mut fields = self.fields(node)?;
        let path = fields.take("path").or_else(|| {
            self.refuse(
                at,
                "a command needs a `path`",
                r#"add path = "/usr/bin/PROGRAM", or "*" for any"#,
            )
        });
        let path = self.text(path, |path| {
            Command::check_path(path).map(|()| path.to_owned())
        });
        let args = fields.take("args");
        let args_at = args.as_ref().map_or(at, |node| node.at);
        let args = self.texts(args, |text| Ok(text.to_owned()));
        let args: Vec<_> = args.into_iter().map(|arg| arg.value).collect();
        let run_as = self.optional_name(fields.take("run_as"), "a user");
        let capabilities = self.texts(fields.take("capabilities"), str::parse);
        let env = self.texts(fields.take("env"), |name| {
            Options::check_variable(name).map(|()| name.to_owned())
        });
        let options = Options {
            run_as_group: self.optional_name(fields.take("run_as_group"), "a group"),
            env: env.into_iter().map(|name| name.value).collect(),
            noexec: self
                .flag(fields.take("noexec"))
                .is_some_and(|flag| flag.value),
            glob: self
                .flag(fields.take("glob"))
                .is_some_and(|flag| flag.value),
        };
        self.accept(args_at, Command::check_args(&args, options.glob));
        fields.finish(self, "a command", |_, _| None);
        let command = Command {
            path: path?.value,
            args,
            run_as,
            capabilities: capabilities.into_iter().map(|one| one.value).collect(),
        };
        Some(self.located(command.with_options(&options), at))
    }

    /// An item of `edit`: a path, or `{ path = "…", run_as = "…" }`.
    fn edit(&mut self, node: Node) -> Option<Located<Command>> {
        if !matches!(node.value, Value::Table(_)) {
            return self.text(Some(node), |path| Command::checked_edit(path, None));
        }
        let at = node.at;
        let mut fields = self.fields(node)?;
        let path = fields.take("path").or_else(|| {
            self.refuse(
                at,
                "a file to edit needs a `path`",
                r#"add path = "/etc/FILE""#,
            )
        });
        let run_as = self.optional_name(fields.take("run_as"), "a user");
        fields.finish(self, "a file to edit", |_, _| None);
        let rule = self.text(path, |path| Command::checked_edit(path, run_as.as_deref()))?;
        Some(self.located(rule.value, at))
    }
}
