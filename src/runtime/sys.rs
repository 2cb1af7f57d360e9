//! The system calls that no library wraps.
#![allow(unsafe_code, reason = "this module holds the project's raw system calls")]

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::process::{CommandExt, parent_id};
use std::process::{Child, Command};

use libc::c_int;

fn check(result: c_int) -> io::Result<()> {
    if result == -1 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Sizes both of a socket's buffers past the system's limits, which takes `CAP_NET_ADMIN`.
pub fn force_buffer_sizes(socket: &impl AsFd, bytes: usize) -> io::Result<()> {
    let (socket, bytes) =
        (socket.as_fd().as_raw_fd(), c_int::try_from(bytes).unwrap_or(c_int::MAX));
    let length = size_of_val(&bytes) as libc::socklen_t;
    [libc::SO_RCVBUFFORCE, libc::SO_SNDBUFFORCE].into_iter().try_for_each(|option| {
        let value = (&raw const bytes).cast();
        // SAFETY: `value` points to `length` readable bytes.
        check(unsafe { libc::setsockopt(socket, libc::SOL_SOCKET, option, value, length) })
    })
}

/// How many arrivals the kernel has dropped on this socket, mostly for want of buffer space.
pub fn kernel_drops(socket: &impl AsFd) -> io::Result<u32> {
    let socket = socket.as_fd().as_raw_fd();
    let mut memory = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut length = size_of_val(&memory) as libc::socklen_t;
    let value = memory.as_mut_ptr().cast();
    // SAFETY: `value` points to `length` writable bytes.
    check(unsafe {
        libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_MEMINFO, value, &raw mut length)
    })?;
    let [.., drops] = memory;
    Ok(drops)
}

/// Signals a child that has not been waited for.
pub fn signal(child: &Child, signal: c_int) -> io::Result<()> {
    let id = libc::pid_t::try_from(child.id()).map_err(io::Error::other)?;
    // SAFETY: `kill` takes no pointer.
    check(unsafe { libc::kill(id, signal) })
}

/// Has the kernel kill the child once the thread that spawns it is gone, however that ends.
pub fn die_with_parent(command: &mut Command) {
    let parent = std::process::id();
    let arrange = move || {
        // SAFETY: this `prctl` takes no pointer.
        check(unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong) })?;
        if parent_id() == parent { Ok(()) } else { Err(io::ErrorKind::Interrupted.into()) }
    };
    // SAFETY: between fork and exec, `arrange` makes two system calls and allocates nothing.
    unsafe { command.pre_exec(arrange) };
}

/// Keeps freed batch buffers in the heap.
///
/// By default glibc gives each one back to the kernel, and the next costs a fault per page.
pub fn keep_freed_memory() {
    #[cfg(target_env = "gnu")]
    for (parameter, bytes) in
        [(libc::M_MMAP_THRESHOLD, 8 << 20), (libc::M_TRIM_THRESHOLD, 64 << 20)]
    {
        // SAFETY: `mallopt` takes no pointer. A refusal only leaves the default.
        unsafe { libc::mallopt(parameter, bytes) };
    }
}
