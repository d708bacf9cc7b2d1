//! An array map in this process's memory, for words that change too often for a system call each.

use std::num::NonZeroUsize;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, AtomicU64};

use aya::maps::Map;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

use super::abi;
use super::failure::Doing;
use super::object::Object;
use crate::Error;

/// # Safety
///
/// The type is made of atomic integers alone.
pub unsafe trait Live: Sync {}

// SAFETY: every field is a `live_u64`, or an array or struct of them.
unsafe impl Live for abi::Edge {}
// SAFETY: as above.
unsafe impl Live for [abi::Peer; abi::MAX_PEERS] {}
// SAFETY: as above.
unsafe impl Live for abi::Tolls {}
// SAFETY: it is one.
unsafe impl Live for AtomicU32 {}
// SAFETY: as above.
unsafe impl Live for AtomicU64 {}
// SAFETY: so is each element.
unsafe impl<T: Live> Live for [T] {}

pub struct Mapped<T: Live + ?Sized>(NonNull<T>);

// SAFETY: it only ever lends out `&T`, and `T` is `Sync`.
unsafe impl<T: Live + ?Sized> Send for Mapped<T> {}
// SAFETY: as above.
unsafe impl<T: Live + ?Sized> Sync for Mapped<T> {}

impl<T: Live> Mapped<T> {
    pub fn take(object: &mut Object, name: &str) -> Result<Self, Error> {
        map(object, name, |length| length == size_of::<T>()).map(|bytes| Self(bytes.cast()))
    }
}

impl<T: Live> Mapped<[T]> {
    /// For a map whose size is chosen when it is loaded.
    pub fn take_slice(object: &mut Object, name: &str) -> Result<Self, Error> {
        let bytes = map(object, name, |length| length.is_multiple_of(size_of::<T>()))?;
        Ok(Self(NonNull::slice_from_raw_parts(bytes.cast(), bytes.len() / size_of::<T>())))
    }
}

fn map(object: &mut Object, name: &str, fits: impl Fn(usize) -> bool) -> Result<NonNull<[u8]>, Error> {
    let mismatch = || Error(format!("the eBPF map {name} is not the array that this build expects"));
    let Map::Array(data) = object.take_untyped(name)? else { return Err(mismatch()) };
    let info = data.info().doing(format_args!("inspect the eBPF map {name}"))?;
    // The kernel pads each element to eight bytes.
    let length = NonZeroUsize::new(info.value_size() as usize * info.max_entries() as usize)
        .filter(|length| info.value_size().is_multiple_of(8) && fits(length.get()))
        .ok_or_else(mismatch)?;
    let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    // SAFETY: a new mapping at an address of the kernel's choosing overlaps nothing.
    let start = unsafe { mmap(None, length, access, MapFlags::MAP_SHARED, data.fd(), 0) };
    let start = start.doing(format_args!("map the eBPF map {name} into memory"))?;
    Ok(NonNull::slice_from_raw_parts(start.cast(), length.get()))
}

impl<T: Live + ?Sized> Deref for Mapped<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the mapping is page-aligned, as long as `T`, and keeps the map alive. Any bits are valid
        // atomics, and the kernel may change those behind a shared reference.
        unsafe { self.0.as_ref() }
    }
}

impl<T: Live + ?Sized> Drop for Mapped<T> {
    fn drop(&mut self) {
        // SAFETY: this is the range that `map` mapped, and no borrow of it outlives `self`.
        let _ = unsafe { munmap(self.0.cast(), size_of_val::<T>(&**self)) };
    }
}
