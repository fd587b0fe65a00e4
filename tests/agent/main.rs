//! The real binary, driven over loopback as its users drive it. Nothing here needs root.
//!
//! `$HOMEWARD_TEST_RUNNER` holds the words to put before the binary, such as `qemu-mips`. `demo`
//! starts the binary again by itself, which under an emulator needs binfmt_misc.
#![cfg(test)]

mod rig;

mod check;
mod command_line;
mod configuration;
mod emit;
mod producer;
mod receive;
mod restart;
mod stored_state;
mod subscribe;
