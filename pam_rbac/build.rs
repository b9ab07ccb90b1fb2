fn main() {
    // `pam_end` unloads modules. Staying mapped keeps thread-local destructors callable, and
    // the standard library's one-time allocations one-time.
    println!("cargo:rustc-link-arg-cdylib=-Wl,-z,nodelete");
}
