//! The dnsdist rule that truncates some UDP replies of some networks.
//!
//! It is Lua, for dnsdist 1.5 and later.

use std::fmt::Write;

use ipnet::IpNet;

use crate::model::Time;

/// Loading the file again replaces the rule of this id.
const RULE_ID: &str = "616e7973-636f-4065-8053-6f6c69636974";

/// `rate` is the most truncations a second, in all. Each network gets at most one a second.
pub(crate) fn rule(
    networks: impl Iterator<Item = IpNet>,
    share: f64,
    rate: u32,
    expires: Time,
) -> String {
    let mut list = String::new();
    networks.for_each(|network| writeln!(list, "{network}").expect("a string takes anything"));
    format!(
        "-- Written by `anyscope traffic solicit`, version 1. It stops by itself at {expires}.
local networks = newNMG()
for network in string.gmatch([[
{list}]], \"%S+\") do
  networks:addMask(network)
end
if anyscopeSolicits then rmRule(\"{RULE_ID}\") end
anyscopeSolicits = true
addAction(AndRule({{
  TCPRule(false),
  NetmaskGroupRule(networks),
  ProbaRule({share}),
  LuaRule(function() return os.time() < {} end),
  NotRule(MaxQPSIPRule(1, 24, 56)),
  MaxQPSRule({rate}),
}}), TCAction(), {{ uuid = \"{RULE_ID}\" }})
",
        expires.0
    )
}
