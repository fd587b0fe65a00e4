//! Takes apart a bundle in XML that cannot be read whole, so that one bad record costs no other.
//!
//! No parser can find its way past XML that is not well formed, so this goes by the bytes of the
//! tags, as our agent spells them. Each part is then read strictly, as a bundle of its own.

use memchr::memmem;

use super::message::Signature;
use super::xml;

const ENTRY: &[u8] = b"<notifications>";
const FOOTER: &[u8] = b"<message-footer>";
const END: &[u8] = b"</message>";
/// Each entry is read behind a copy of the start tag, so that must be short.
const MAX_START_TAG: usize = 1024;
/// Twice as many as an agent puts in a bundle. Beyond it, the last entry takes all that is left.
const MAX_ENTRIES: usize = 1 << 16;

/// The parts of a bundle, found without parsing it.
pub(super) struct SplitBundle<'a> {
    start_tag: &'a [u8],
    /// Each `<notifications>`, and whatever follows it up to the next.
    pub entries: Vec<&'a [u8]>,
    /// The `<message-footer>`, or nothing.
    footer: &'a [u8],
    footer_start: usize,
}

impl<'a> SplitBundle<'a> {
    /// Returns `None` unless the message starts as a bundle does, and has an entry.
    pub fn split(message: &'a [u8]) -> Option<Self> {
        let name = memmem::find(&message[..message.len().min(MAX_START_TAG)], b"<message")?;
        let tag_end = name + memchr::memchr(b'>', &message[name..])? + 1;
        let start_tag = message.get(..tag_end).filter(|tag| tag.len() <= MAX_START_TAG)?;
        let body = message.trim_ascii_end().strip_suffix(END).unwrap_or(message);
        let starts = memmem::find_iter(body, ENTRY).filter(|start| *start >= tag_end);
        let starts: Vec<_> = starts.take(MAX_ENTRIES).collect();
        let last = *starts.last()?;
        let has_footer = body.trim_ascii_end().ends_with(b"</message-footer>");
        let footer = memmem::rfind(&body[last..], FOOTER).filter(|_| has_footer);
        let footer_start = footer.map_or(body.len(), |offset| last + offset);
        let ends = starts.iter().skip(1).chain([&footer_start]);
        let entries = starts.iter().zip(ends).map(|(&start, &end)| &body[start..end]).collect();
        Some(Self { start_tag, entries, footer: &body[footer_start..], footer_start })
    }

    /// A bundle that holds nothing but `part`.
    pub fn with_only(&self, part: &[u8]) -> Vec<u8> {
        [self.start_tag, part, END].concat()
    }

    /// The signature of the whole message, if it has one that can be read.
    pub fn signature(&self) -> Option<Signature> {
        let signature = xml::read(&self.with_only(self.footer)).ok()?.signature?;
        Some(Signature { covers: self.start_tag.len()..self.footer_start, ..signature })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use homeward_yang::schema::module::NM;

    #[test]
    fn damage_to_one_record_leaves_the_others_and_the_signature() {
        let entry = |content: &str| {
            format!(
                "<notifications><notification-header><notification-time>t</notification-time>\
                 </notification-header><notification-contents>{content}</notification-contents>\
                 </notifications>"
            )
        };
        let good = "<a xmlns=\"urn:a\"/>";
        let pieces = ["<", ">", "</", "\"", "\0", "<!--", "<![CDATA[", "&", "a", "</message>"];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let damaged: String = (0..6).map(|_| pieces[random.usize(..pieces.len())]).collect();
            let signed = ["<message-header/>".into(), entry(good), entry(&damaged), entry(good)];
            let signed = signed.concat();
            let message = format!(
                "<message xmlns=\"{NM}\">{signed}<message-footer><signature-algorithm>a\
                 </signature-algorithm><signature-value>v</signature-value></message-footer></message>"
            );
            let bundle = SplitBundle::split(message.as_bytes()).unwrap();
            let [first, _, last] = bundle.entries[..] else { panic!("{message}") };
            for entry in [first, last] {
                let read = xml::read(&bundle.with_only(entry)).unwrap();
                assert_eq!(read.notifications[0].notification.content.as_str(), good);
            }
            assert_eq!(message[bundle.signature().unwrap().covers], signed);
        }
    }
}
