//! Test programs in C, for what a script cannot do: raw system calls, an NSS module, thousands of cheap processes.

use std::process::Command;

use crate::{Host, repository};

impl Host {
    /// Compiles `tests/programs/NAME.c` with the machine's compiler, and installs it on the host as `destination`.
    #[track_caller]
    pub fn compile(&self, name: &str, destination: &str, flags: &[&str]) {
        let built = std::env::temp_dir().join(format!("rbac-{}-{name}", self.name()));
        let mut compiler = Command::new("cc");
        compiler.args(["-O1", "-Wall", "-Werror", "-o"]).arg(&built);
        compiler.arg(repository(&format!("tests/programs/{name}.c")));
        let compiled = compiler.args(flags).output().expect("cc is installed");
        assert!(
            compiled.status.success(),
            "{}",
            String::from_utf8_lossy(&compiled.stderr)
        );
        self.put(&built, destination);
        std::fs::remove_file(built).expect("the compiler made it");
    }

    /// Puts `tests/programs/NAME.c` on every user's PATH.
    #[track_caller]
    pub fn add_c_program(&self, name: &str) {
        self.compile(name, &format!("/usr/local/bin/{name}"), &["-lpam"]);
    }

    /// Installs `many-logins`, with `pam_loginuid` before our module or without it.
    #[track_caller]
    pub fn add_many_logins(&self, with_loginuid: bool) {
        self.add_c_program("many-logins");
        let loginuid = if with_loginuid {
            "session required pam_loginuid.so\n"
        } else {
            ""
        };
        // A long timeout, so that every login gets its session even on a busy machine.
        let module = "optional pam_rbac.so timeout=30";
        let stack =
            format!("auth required pam_permit.so\nauth {module}\n{loginuid}session {module}\n");
        self.write("/etc/pam.d/many-logins", stack);
    }
}
