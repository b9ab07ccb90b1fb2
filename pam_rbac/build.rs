fn main() {
    // pam_end(3) calls dlclose(3) on each module, and `-z nodelete` keeps this one mapped.
    // Otherwise a thread-local destructor could point to unmapped code, and each load would leak
    // what the standard library allocates once.
    println!("cargo:rustc-link-arg-cdylib=-Wl,-z,nodelete");
}
