//! The steps from the text of the files to a valid [`Policy`]: read, index, then check.

use super::{Diagnostics, Policy, Sources, constraints, reader, references};

impl Policy {
    /// Parses and checks `sources`, reporting every fault.
    pub fn compile(sources: &Sources) -> Result<Self, Diagnostics> {
        let mut errors = Diagnostics::default();
        let (document, additions, is_complete) = reader::read(sources, &mut errors);
        let mut policy = Self::index(document);
        policy.additions = additions;
        // After a syntax error some statements are missing, and these checks would report errors
        // that the files do not have, such as an unknown role.
        if is_complete {
            references::check(&policy, &mut errors);
            policy.written_members = constraints::check(&policy, &mut errors);
        }
        if errors.errors.is_empty() {
            Ok(policy)
        } else {
            let files = sources.files.iter();
            Err(errors.with_snippets(files.map(|file| (&*file.path, &*file.text))))
        }
    }
}
