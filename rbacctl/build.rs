//! Links the unwinder statically, here and in rbacd. Both start once for each role command, and
//! loading libgcc_s for it would add an eighth to a start.

fn main() {
    println!("cargo:rerun-if-changed=../rbacctl/build.rs");
    if std::env::var("CARGO_CFG_TARGET_ENV").is_ok_and(|env| env == "gnu") {
        println!("cargo:rustc-link-lib=static:-bundle=gcc_eh");
    }
}
