//! Reads of the server's memory. A bad address makes a read fail; it cannot fault.

use core::cell::UnsafeCell;

use aya_ebpf::helpers::generated::{bpf_probe_read_kernel, bpf_probe_read_user};
use bytemuck::Pod;

#[inline(always)]
pub fn read<T: Pod>(address: u64) -> Option<T> {
    let mut value = T::zeroed();
    read_into(bytemuck::bytes_of_mut(&mut value), address)?;
    Some(value)
}

#[inline(always)]
pub fn read_into(target: &mut [u8], address: u64) -> Option<()> {
    // SAFETY: the helper writes at most the slice's length.
    let status = unsafe {
        bpf_probe_read_user(target.as_mut_ptr().cast(), target.len() as u32, address as _)
    };
    (status == 0).then_some(())
}

#[inline(always)]
pub fn read_kernel<T: Pod>(base: u64, offset: u32) -> Option<T> {
    let mut value = T::zeroed();
    let address = base + u64::from(offset);
    // SAFETY: the helper writes at most the value's size, and any bytes are a valid `Pod`.
    let status = unsafe {
        bpf_probe_read_kernel((&raw mut value).cast(), size_of::<T>() as u32, address as _)
    };
    (status == 0).then_some(value)
}

/// Hides what the compiler knows of a value, so that it keeps the bounds check that follows, which
/// the verifier needs to see.
#[inline(always)]
pub fn opaque(value: u64) -> u64 {
    // SAFETY: reads a live local.
    unsafe { core::ptr::read_volatile(&value) }
}

/// `N` bytes, a power of two, with room past them so that masking an offset keeps it in bounds.
#[repr(C, align(8))]
pub struct Buffer<const N: usize>(UnsafeCell<[[u8; N]; 2]>);

impl<const N: usize> Buffer<N> {
    #[inline(always)]
    pub fn at(&self, offset: u32) -> *mut u8 {
        const { assert!(N.is_power_of_two()) };
        self.0.get().cast::<u8>().wrapping_add(offset as usize & (N - 1))
    }

    #[inline(always)]
    pub fn get<T: Pod>(&self, offset: u32) -> T {
        const { assert!(size_of::<T>() <= N) };
        // SAFETY: `at` leaves `N` bytes of room, and any bytes are a valid `Pod`.
        unsafe { self.at(offset).cast::<T>().read_unaligned() }
    }

    #[inline(always)]
    pub fn put<T: Pod>(&self, offset: u32, value: T) {
        const { assert!(size_of::<T>() <= N) };
        // SAFETY: `at` leaves `N` bytes of room, and no reference into the buffer exists.
        unsafe { self.at(offset).cast::<T>().write_unaligned(value) }
    }

    /// Copies `len` bytes of the server's memory to `offset`.
    #[inline(always)]
    pub fn load(&self, offset: u32, address: u64, len: u32) -> Option<()> {
        let len = opaque(len.into());
        if len > N as u64 {
            return None;
        }
        // SAFETY: `at` leaves `N` bytes of room.
        let status =
            unsafe { bpf_probe_read_user(self.at(offset).cast(), len as u32, address as _) };
        (status == 0).then_some(())
    }
}
