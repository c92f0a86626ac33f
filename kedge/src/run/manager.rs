//! Tells a service manager, if one started the node, what the node is doing (sd_notify(3)).

use sd_notify::NotifyState;

pub fn ready(status: &str) {
    tell(&[NotifyState::Ready, NotifyState::Status(status)]);
}

pub fn reloading() {
    // `Type=notify-reload` takes the time to tell this reload from an earlier one.
    let mut states = vec![NotifyState::Reloading];
    states.extend(NotifyState::monotonic_usec_now());
    tell(&states);
}

pub fn stopping() {
    tell(&[NotifyState::Stopping]);
}

fn tell(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!("cannot tell the service manager at NOTIFY_SOCKET: {error}");
    }
}
