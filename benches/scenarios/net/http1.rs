//! Just enough HTTP/1.1 to find where a message ends.

use std::borrow::Cow;
use std::io::{self, ErrorKind, Write};
use std::sync::LazyLock;

use memchr::memmem::{self, Finder};

pub struct Message<'a> {
    /// The second word of the first line: a request's path, or a response's status.
    pub path_or_status: &'a [u8],
    pub body: Cow<'a, [u8]>,
    pub closes: bool,
}

/// `None` until the message is whole.
pub fn parse(bytes: &[u8]) -> io::Result<Option<Message<'_>>> {
    static END_OF_HEAD: LazyLock<Finder> = LazyLock::new(|| Finder::new("\r\n\r\n"));
    let Some(head_length) = END_OF_HEAD.find(bytes) else { return Ok(None) };
    let (head, rest) = (&bytes[..head_length], &bytes[head_length + 4..]);

    let (mut length, mut chunked, mut closes) = (0, false, false);
    for newline in memchr::memchr_iter(b'\n', head) {
        let line = &head[newline + 1..];
        if let Some(value) = header_value(line, b"content-length:") {
            length = number(value, 10)?;
        } else if let Some(value) = header_value(line, b"transfer-encoding:") {
            chunked = value.eq_ignore_ascii_case(b"chunked");
        } else if let Some(value) = header_value(line, b"connection:") {
            closes = value.eq_ignore_ascii_case(b"close");
        }
    }
    let path_or_status = head.split(|&byte| byte == b' ').nth(1).ok_or_else(malformed)?;
    let body =
        if chunked { join_chunks(rest)?.map(Cow::Owned) } else { rest.get(..length).map(Cow::Borrowed) };
    Ok(body.map(|body| Message { path_or_status, body, closes }))
}

/// Replaces `message` with a new one. `head` is the first line and every header but the length.
pub fn compose(message: &mut Vec<u8>, head: &str, body: &[u8]) {
    message.clear();
    message.extend_from_slice(head.as_bytes());
    write!(message, "\r\ncontent-length: {}\r\n\r\n", body.len()).expect("a Vec takes any write");
    message.extend_from_slice(body);
}

pub const OK: &str = "HTTP/1.1 200 OK\r\ncontent-type: application/json";

fn header_value<'a>(line: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    let (start, value) = line.split_at_checked(name.len())?;
    start
        .eq_ignore_ascii_case(name)
        .then(|| value[..memchr::memchr(b'\r', value).unwrap_or(value.len())].trim_ascii())
}

fn join_chunks(mut rest: &[u8]) -> io::Result<Option<Vec<u8>>> {
    let mut body = Vec::with_capacity(rest.len());
    while let Some(line_end) = memmem::find(rest, b"\r\n") {
        let size = number(&rest[..line_end], 16)?;
        let Some((chunk, after)) = rest[line_end + 2..].split_at_checked(size.saturating_add(2)) else {
            break;
        };
        if size == 0 {
            return Ok(Some(body));
        }
        body.extend_from_slice(&chunk[..size]);
        rest = after;
    }
    Ok(None)
}

fn number(digits: &[u8], radix: u32) -> io::Result<usize> {
    str::from_utf8(digits).ok().and_then(|text| usize::from_str_radix(text, radix).ok()).ok_or_else(malformed)
}

fn malformed() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "the message is not HTTP/1.1")
}
