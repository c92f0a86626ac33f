//! The sections that tune forwarding. What a file leaves out keeps its default in [`Settings`].

use std::collections::BTreeMap;
use std::time::Duration;

use pipeline_spec::{self as spec, Settings, UeToUe};
use serde::Deserialize;
use toml::Spanned;

use super::values::{Number, Parse, Value, Within};
use super::{File, Problem, Purpose};

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [forwarding] section")]
pub(super) struct Forwarding {
    ue_to_ue: Value<UeToUe>,
    clamp_mss: Option<bool>,
    fragment_outer: Option<bool>,
    verify_udp_checksum: Option<bool>,
    neighbor_lifetime: Option<Value<Duration>>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [gtp] section")]
pub(super) struct Gtp {
    flow_source_port: Option<bool>,
    echo: Option<Echo>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [gtp.echo] section")]
struct Echo {
    enabled: Option<bool>,
    interval: Option<Value<Duration>>,
    timeout: Option<Value<Duration>>,
    attempts: Option<Number<1, 255>>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [qos] section")]
pub(super) struct Qos {
    meter_burst: Option<Spanned<Value<Duration>>>,
    qci_dscp: BTreeMap<String, Spanned<Number<0, 63>>>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [buffering] section")]
pub(super) struct Buffering {
    packets_per_context: Option<Number<0, { 1 << 16 }>>,
    packets_per_node: Option<Number<0, { 1 << 24 }>>,
    time: Option<Value<Duration>>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [limits] section")]
pub(super) struct Limits {
    sessions: Option<Number<1, 16_000_000>>,
    replies_per_second: Option<Number<1, 1_000_000>>,
}

pub(super) fn settings(file: &File, purpose: Purpose) -> Result<Settings, Problem> {
    let File {
        forwarding,
        gtp,
        qos,
        buffering,
        limits,
        ..
    } = file;
    let default = Settings::default();
    Ok(Settings {
        max_sessions: limits.sessions.map_or(default.max_sessions, Number::get),
        ue_to_ue: *forwarding.ue_to_ue,
        verify_udp_checksum: forwarding
            .verify_udp_checksum
            .unwrap_or(default.verify_udp_checksum),
        qci_dscp: qos.qci_dscp()?,
        meter_burst: qos.meter_burst()?,
        fragment_outer: forwarding.fragment_outer.unwrap_or(default.fragment_outer),
        clamp_mss: forwarding.clamp_mss.unwrap_or(default.clamp_mss),
        flow_source_port: gtp.flow_source_port.unwrap_or(default.flow_source_port),
        replies_per_second: limits
            .replies_per_second
            .map_or(default.replies_per_second, Number::get),
        neighbor_lifetime: time_or(forwarding.neighbor_lifetime, default.neighbor_lifetime),
        echo: match &gtp.echo {
            Some(echo) => echo.settings(),
            None => (purpose == Purpose::Run).then(spec::Echo::default),
        },
        buffering: buffering.settings(),
    })
}

fn time_or(time: Option<Value<Duration>>, default: Duration) -> Duration {
    time.map_or(default, |time| time.0)
}

impl Echo {
    fn settings(&self) -> Option<spec::Echo> {
        let default = spec::Echo::default();
        self.enabled.unwrap_or(true).then(|| spec::Echo {
            interval: time_or(self.interval, default.interval),
            timeout: time_or(self.timeout, default.timeout),
            attempts: self.attempts.map_or(default.attempts, Number::get),
        })
    }
}

impl Buffering {
    fn settings(&self) -> spec::Buffering {
        let default = spec::Buffering::default();
        spec::Buffering {
            packets_per_session: self
                .packets_per_context
                .map_or(default.packets_per_session, Number::get),
            packets_per_node: self
                .packets_per_node
                .map_or(default.packets_per_node, Number::get),
            time: time_or(self.time, default.time),
        }
    }
}

impl Qos {
    fn meter_burst(&self) -> Result<Option<Duration>, Problem> {
        match &self.meter_burst {
            Some(burst) if burst.get_ref().0 > Duration::from_secs(10) => {
                Err(Problem::at(burst, "a bucket holds 10s at most"))
            }
            burst => Ok(burst.as_ref().map(|burst| burst.get_ref().0)),
        }
    }

    fn qci_dscp(&self) -> Result<BTreeMap<u8, u8>, Problem> {
        let mut table = BTreeMap::new();
        for (key, dscp) in &self.qci_dscp {
            let Ok(qci) = Within::<1, 255>::parse(key) else {
                return Err(Problem::at(dscp, "the key must be a QCI from 1 to 255"));
            };
            if table
                .insert(Value(qci).get(), dscp.get_ref().get())
                .is_some()
            {
                return Err(Problem::at(dscp, "this QCI is listed twice"));
            }
        }
        Ok(table)
    }
}
