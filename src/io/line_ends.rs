//! Turns CR and CR LF into LF, and limits the length of a line.

use std::io::{self, Read};

use super::InputError;

/// A row of a target list that names every zone of a large provider is about 5 kB.
const MAX_LINE_BYTES: usize = 1 << 20;

pub(crate) fn line_too_long(file: &str, line: u64) -> InputError {
    InputError::at(
        file,
        line,
        format!("a line is longer than the limit of {MAX_LINE_BYTES} bytes"),
    )
}

/// Ends every line, the last too, with one `\n`, and fails on a line that is too long.
///
/// That failure has the kind [`io::ErrorKind::FileTooLarge`].
pub(crate) struct LineEnds<R> {
    inner: R,
    line_length: usize,
    /// Whether the last byte was a CR, so that an LF after it is to be dropped.
    after_return: bool,
    has_added_end: bool,
}

impl<R> LineEnds<R> {
    pub(crate) fn new(inner: R) -> Self {
        Self {
            inner,
            line_length: 0,
            after_return: false,
            has_added_end: false,
        }
    }

    /// Whether the input has ended within a line.
    pub(crate) fn has_added_end(&self) -> bool {
        self.has_added_end
    }
}

impl<R: Read> Read for LineEnds<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut kept = 0;
        while kept == 0 {
            let length = self.inner.read(buffer)?;
            if length == 0 {
                return match buffer.first_mut() {
                    Some(byte) if std::mem::take(&mut self.line_length) > 0 => {
                        *byte = b'\n';
                        self.has_added_end = true;
                        Ok(1)
                    }
                    _ => Ok(0),
                };
            }
            // Most files have no CR, and their bytes can stay where they are.
            if !self.after_return && memchr::memchr(b'\r', &buffer[..length]).is_none() {
                self.line_length = match memchr::memrchr(b'\n', &buffer[..length]) {
                    Some(end) => length - end - 1,
                    None => self.line_length + length,
                };
                kept = length;
                break;
            }
            for index in 0..length {
                let byte = buffer[index];
                if std::mem::replace(&mut self.after_return, byte == b'\r') && byte == b'\n' {
                    continue;
                }
                let ends = matches!(byte, b'\r' | b'\n');
                self.line_length = if ends { 0 } else { self.line_length + 1 };
                buffer[kept] = if ends { b'\n' } else { byte };
                kept += 1;
            }
        }
        if self.line_length > MAX_LINE_BYTES {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        Ok(kept)
    }
}
