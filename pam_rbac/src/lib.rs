//! The PAM module: it asks rbacd and obeys.
