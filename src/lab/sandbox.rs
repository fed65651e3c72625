//! Moves this program into user, network, mount and PID namespaces of its own.

use std::process::{Command, ExitStatus};
use std::{env, fs, io};

use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::Signal;
use nix::unistd::{getegid, geteuid};

/// Marks the second start of the program, inside the namespaces.
const INSIDE: &str = "ANYSCOPE_INSIDE_LAB";

/// The system does not let this user make namespaces, or use them.
#[derive(Debug, thiserror::Error)]
#[error("this system refuses network namespaces ({0})")]
pub(crate) struct Refused(#[from] io::Error);

/// Starts this program again with the same arguments, as the first process of new namespaces, and
/// returns how it ended. Inside them, it returns `None`.
///
/// When that process ends, the kernel ends every server that it started. There must be one thread.
pub(crate) fn enter() -> Result<Option<ExitStatus>, Refused> {
    if env::var_os(INSIDE).is_some() && std::process::id() == 1 {
        nix::sys::prctl::set_pdeathsig(Signal::SIGKILL).map_err(io::Error::from)?;
        return Ok(None);
    }
    let (user, group, program) = (geteuid(), getegid(), env::current_exe()?);
    unshare(CloneFlags::CLONE_NEWUSER).map_err(io::Error::from)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("0 {group} 1"))?;
    unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS).map_err(io::Error::from)?;
    // Containers may allow the namespaces and still keep their settings read-only.
    fs::write("/proc/sys/net/ipv4/ip_forward", "0")?;
    unshare(CloneFlags::CLONE_NEWPID).map_err(io::Error::from)?;
    let mut again = Command::new(program);
    Ok(Some(
        again
            .args(env::args_os().skip(1))
            .env(INSIDE, "1")
            .status()?,
    ))
}
