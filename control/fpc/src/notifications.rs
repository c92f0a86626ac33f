//! Notifications that wait to be taken.

use kedge_model::proto::notification::Kind;
use kedge_model::proto::{Gap, Notification};
use kedge_model::{Notice, limits};
use pipeline_spec::Time;

#[derive(Default)]
pub struct Notifications {
    notices: Vec<Notice>,
    last_id: u32,
}

impl Notifications {
    /// Numbers, stamps and queues a notification for one client, for the clients of one tenant, or
    /// for all. If nobody takes the notifications, the last one counts those that found no room.
    pub fn send(
        &mut self,
        now: Time,
        tenant: Option<&str>,
        client: Option<&str>,
        mut kind: Kind,
    ) -> Option<&mut Notice> {
        self.last_id = self.last_id.wrapping_add(1);
        let stamp = (Some(self.last_id), Some((now - Time(0)).as_secs() as u32));
        match &mut kind {
            Kind::Event(own) => (own.notification_id, own.timestamp) = stamp,
            Kind::Notify(own) => (own.notification_id, own.timestamp) = stamp,
            Kind::ConfigResultNotification(own) => (own.notification_id, own.timestamp) = stamp,
            Kind::Gap(_) => {}
        }
        if self.notices.len() < limits::NOTIFICATIONS {
            self.push(tenant, client, kind);
            return self.notices.last_mut();
        }
        match self
            .notices
            .last_mut()
            .and_then(|last| last.notification.kind.as_mut())
        {
            Some(Kind::Gap(gap)) => gap.lost += 1,
            _ => self.push(None, None, Kind::Gap(Gap { lost: 1 })),
        }
        None
    }

    fn push(&mut self, tenant: Option<&str>, client: Option<&str>, kind: Kind) {
        self.notices.push(Notice {
            tenant: tenant.map(Into::into),
            client: client.map(Into::into),
            audience: None,
            notification: Notification { kind: Some(kind) },
        });
    }

    pub fn take(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.notices)
    }
}
