//! One host of the lab: a network namespace, set up through netlink.

use std::fs::{self, File};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::AsRawFd;
use std::thread;

use anyhow::{Context, anyhow};
use futures_util::TryStreamExt;
use ipnet::IpNet;
use nix::sched::{CloneFlags, setns, unshare};
use rtnetlink::packet_route::AddressFamily;
use rtnetlink::packet_route::route::{RouteScope, RouteType};
use rtnetlink::packet_route::rule::RuleAction;
use rtnetlink::{Handle, LinkUnspec, LinkVeth, RouteMessageBuilder, RouteNextHopBuilder};

pub(super) const MAIN_TABLE: u32 = 254;

const SETTINGS: [(&str, &str); 8] = [
    // Lets a server reply from any address of a prefix that its host answers for.
    ("ipv6/ip_nonlocal_bind", "1"),
    ("ipv4/ip_forward", "1"),
    ("ipv4/conf/all/rp_filter", "0"),
    ("ipv4/conf/default/rp_filter", "0"),
    ("ipv4/icmp_errors_use_inbound_ifaddr", "1"),
    ("ipv4/ping_group_range", "0 0"),
    ("ipv6/conf/all/forwarding", "1"),
    ("ipv6/conf/default/accept_dad", "0"),
];

const UNLIMITED_ICMP: [(&str, &str); 4] = [
    ("ipv4/icmp_ratelimit", "0"),
    ("ipv4/icmp_ratemask", "0"),
    ("ipv6/icmp/ratelimit", "0"),
    ("ipv6/icmp/ratemask", "\n"),
];

/// Over veth, only this policy hashes the five-tuple. Kernels before 5.14 lack it.
const BALANCE_BY_FLOW: [(&str, &str); 2] = [
    ("fib_multipath_hash_fields", "0x0037"),
    ("fib_multipath_hash_policy", "3"),
];

/// One end of link `n`, which has 198.18.`n`.0/24 and 2001:db8:`n`::/64: a block of its own.
#[derive(Clone, Copy)]
pub(super) struct End {
    link: u8,
    number: u8,
}

impl End {
    pub(super) fn address(self, ipv4: bool) -> IpAddr {
        match ipv4 {
            true => Ipv4Addr::new(198, 18, self.link, self.number).into(),
            false => Ipv6Addr::new(
                0x2001,
                0xdb8,
                self.link.into(),
                0,
                0,
                0,
                0,
                self.number.into(),
            )
            .into(),
        }
    }

    pub(super) fn addresses(self) -> [IpAddr; 2] {
        [self.address(true), self.address(false)]
    }

    fn interface(self) -> String {
        format!("link{}-{}", self.link, self.number)
    }
}

pub(super) struct Host {
    pub(super) name: String,
    pub(super) namespace: File,
    netlink: Handle,
}

impl Host {
    /// Must be called within a tokio runtime.
    pub(super) fn new(name: String, unlimited_icmp: bool) -> anyhow::Result<Self> {
        let runtime = tokio::runtime::Handle::current();
        let (namespace, netlink) = on_new_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            // A kernel without IPv6 can still run a lab that has only IPv4 services.
            for (key, value) in SETTINGS
                .into_iter()
                .chain(UNLIMITED_ICMP.into_iter().filter(|_| unlimited_icmp))
                .filter(|(key, _)| key.starts_with("ipv4") || has_ipv6())
            {
                fs::write(format!("/proc/sys/net/{key}"), value).context(key)?;
            }
            for family in ["ipv4", "ipv6"] {
                let set = |(key, value)| fs::write(format!("/proc/sys/net/{family}/{key}"), value);
                if BALANCE_BY_FLOW.into_iter().try_for_each(set).is_err() {
                    set(("fib_multipath_hash_policy", "1")).ok();
                }
            }
            let _within = runtime.enter();
            let (connection, netlink, _) = rtnetlink::new_connection()?;
            runtime.spawn(connection);
            Ok((File::open("/proc/thread-self/ns/net")?, netlink))
        })?;
        Ok(Self {
            name,
            namespace,
            netlink,
        })
    }

    /// Runs `work` in the host. Sockets, threads and processes that it makes stay there.
    pub(super) fn inside<T: Send>(
        &self,
        work: impl FnOnce() -> anyhow::Result<T> + Send,
    ) -> anyhow::Result<T> {
        on_new_thread(|| {
            setns(&self.namespace, CloneFlags::CLONE_NEWNET)?;
            work()
        })
    }

    /// Joins two hosts. Returns this host's end and the other's.
    pub(super) async fn link_to(&self, other: &Self, link: u8) -> anyhow::Result<(End, End)> {
        let (near, far) = (End { link, number: 1 }, End { link, number: 2 });
        let pair = LinkVeth::new(&near.interface(), &far.interface()).build();
        self.netlink.link().add(pair).execute().await?;
        let moved =
            LinkUnspec::new_with_name(&far.interface()).setns_by_fd(other.namespace.as_raw_fd());
        self.netlink.link().set(moved.build()).execute().await?;
        for (host, end) in [(self, near), (other, far)] {
            let index = host.bring_up(&end.interface()).await?;
            for address in usable(end.addresses()) {
                let length = if address.is_ipv4() { 24 } else { 64 };
                host.netlink
                    .address()
                    .add(index, address, length)
                    .execute()
                    .await?;
            }
        }
        Ok((near, far))
    }

    pub(super) async fn bring_up(&self, interface: &str) -> anyhow::Result<u32> {
        let mut links = self
            .netlink
            .link()
            .get()
            .match_name(interface.to_owned())
            .execute();
        let index = links
            .try_next()
            .await?
            .context("the interface is missing")?
            .header
            .index;
        self.netlink
            .link()
            .set(LinkUnspec::new_with_index(index).up().build())
            .execute()
            .await?;
        Ok(index)
    }

    /// Makes the host answer for an address, or for a whole prefix.
    pub(super) async fn answer_for(&self, service: IpNet) -> anyhow::Result<()> {
        let (loopback, length) = (self.bring_up("lo").await?, service.prefix_len());
        if length == service.max_prefix_len() {
            return Ok(self
                .netlink
                .address()
                .add(loopback, service.addr(), length)
                .execute()
                .await?);
        }
        let route =
            RouteMessageBuilder::<IpAddr>::new().destination_prefix(service.addr(), length)?;
        let route = route
            .kind(RouteType::Local)
            .scope(RouteScope::Host)
            .output_interface(loopback);
        Ok(self.netlink.route().add(route.build()).execute().await?)
    }

    /// Routes a prefix to neighbours, balancing flows if there are several.
    pub(super) async fn route(&self, table: u32, to: IpNet, via: &[End]) -> anyhow::Result<()> {
        let ipv4 = to.addr().is_ipv4();
        let family = if ipv4 {
            AddressFamily::Inet
        } else {
            AddressFamily::Inet6
        };
        let next_hop = |end: &End| {
            Ok(RouteNextHopBuilder::new(family)
                .via(end.address(ipv4))?
                .build())
        };
        let route = RouteMessageBuilder::<IpAddr>::new()
            .destination_prefix(to.addr(), to.prefix_len())?
            .table_id(table)
            .multipath(via.iter().map(next_hop).collect::<anyhow::Result<_>>()?);
        Ok(self.netlink.route().add(route.build()).execute().await?)
    }

    pub(super) async fn default_route(&self, via: End) -> anyhow::Result<()> {
        for address in usable(via.addresses()) {
            self.route(MAIN_TABLE, IpNet::new(address, 0)?.trunc(), &[via])
                .await?;
        }
        Ok(())
    }

    /// Routes the packets from a neighbour, and from the prefixes behind it, by a table of their own.
    pub(super) async fn use_table(
        &self,
        from: End,
        behind: &[IpNet],
        table: u32,
    ) -> anyhow::Result<()> {
        for prefix in usable(from.addresses())
            .map(IpNet::from)
            .chain(behind.iter().copied())
        {
            let rule = self
                .netlink
                .rule()
                .add()
                .action(RuleAction::ToTable)
                .table_id(table)
                .priority(table);
            match prefix.addr() {
                IpAddr::V4(address) => {
                    rule.v4()
                        .source_prefix(address, prefix.prefix_len())
                        .execute()
                        .await?
                }
                IpAddr::V6(address) => {
                    rule.v6()
                        .source_prefix(address, prefix.prefix_len())
                        .execute()
                        .await?
                }
            }
        }
        Ok(())
    }

    /// Drops what this host itself would send to another. It still forwards.
    pub(super) async fn stay_silent(&self, towards: End) -> anyhow::Result<()> {
        for address in usable(towards.addresses()) {
            let rule = self
                .netlink
                .rule()
                .add()
                .action(RuleAction::Blackhole)
                .input_interface("lo");
            match address {
                IpAddr::V4(address) => rule.v4().destination_prefix(address, 32).execute().await?,
                IpAddr::V6(address) => rule.v6().destination_prefix(address, 128).execute().await?,
            }
        }
        Ok(())
    }
}

fn has_ipv6() -> bool {
    fs::exists("/proc/sys/net/ipv6").unwrap_or(false)
}

fn usable(addresses: [IpAddr; 2]) -> impl Iterator<Item = IpAddr> {
    addresses
        .into_iter()
        .filter(|address| address.is_ipv4() || has_ipv6())
}

/// A thread's network namespace is its own, and ends with it.
fn on_new_thread<T: Send>(work: impl FnOnce() -> anyhow::Result<T> + Send) -> anyhow::Result<T> {
    thread::scope(|scope| scope.spawn(work).join()).map_err(|_| anyhow!("a lab thread failed"))?
}
