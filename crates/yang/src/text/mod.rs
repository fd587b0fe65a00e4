//! Text from users: decoding it, pointing into it, and quoting it harmlessly.

mod decode;
mod position;
mod quote;

pub use decode::{Decoder, read_text};
pub use position::Position;
pub use quote::{hex, is_invisible, is_printable, printable, quoted};
