//! Remembers what texts were read as, where most of them come again.

use foldhash::HashMap;
use smallvec::SmallVec;

pub(crate) struct Memo<T> {
    /// A short text stands in the table itself, which saves a look elsewhere in memory.
    known: HashMap<SmallVec<[u8; 32]>, T>,
    /// With this many texts it starts anew, which bounds the memory where every text is different.
    capacity: usize,
}

impl<T: Clone> Memo<T> {
    pub(crate) fn new(capacity: usize) -> Self {
        Self {
            known: HashMap::default(),
            capacity,
        }
    }

    /// An error is not remembered.
    pub(crate) fn try_read<E>(
        &mut self,
        text: &str,
        read: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<T, E> {
        if let Some(known) = self.known.get(text.as_bytes()) {
            return Ok(known.clone());
        }
        let value = read(text)?;
        if self.known.len() == self.capacity {
            self.known.clear();
        }
        self.known.insert(text.as_bytes().into(), value.clone());
        Ok(value)
    }

    pub(crate) fn read(&mut self, text: &str, read: impl FnOnce(&str) -> T) -> T {
        let Ok(value) = self.try_read(text, |text| Ok::<_, std::convert::Infallible>(read(text)));
        value
    }
}
