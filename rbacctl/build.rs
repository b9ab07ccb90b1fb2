//! Links the stack unwinder statically, for rbacctl and for rbacd, which shares this script. Both
//! programs start once for each `rbacctl run`, and loading libgcc_s.so would make each start about
//! an eighth slower.

fn main() {
    println!("cargo:rerun-if-changed=../rbacctl/build.rs");
    if std::env::var("CARGO_CFG_TARGET_ENV").is_ok_and(|env| env == "gnu") {
        println!("cargo:rustc-link-lib=static:-bundle=gcc_eh");
    }
}
