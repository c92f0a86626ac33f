//! What the control thread asks of etcd.

use std::time::{Duration, Instant};

use etcd_client::{Txn, TxnOp};

use super::{Link, Session, Turn};
use crate::cluster::Mail;
use crate::cluster::etcd::{Result, broken, patiently, soon};
use crate::{News, Order, Write, limits};

/// How long a draining node leaves its place to the standby.
const ABSTENTION: Duration = Duration::from_secs(5);

impl Link {
    pub(super) async fn obey(&mut self, session: &mut Session, order: Order) -> Result<()> {
        match order {
            Order::Write(writes) => return self.write(session, writes).await,
            Order::AskTurn if session.turn == Turn::None => {
                let put = soon(session.client.put(self.own_key("turn"), "", self.leased())).await?;
                session.turn = Turn::Asked(put.header().map_or(0, |header| header.revision()));
            }
            Order::AskTurn if matches!(session.turn, Turn::Held | Turn::Wanted) => {
                session.turn = Turn::Held;
                self.tell(News::Turn);
            }
            Order::YieldTurn => {
                session.turn = Turn::None;
                soon(session.client.delete(self.own_key("turn"), None)).await?;
            }
            Order::Send(mail) => self.send(session, &mail).await?,
            Order::CatchUp(done) => {
                let log = &mut self.logs[0];
                let head = soon(session.client.get(&*log.head_key, None)).await?;
                log.follow(&session.client, &self.shelf, head.kvs().first(), false)
                    .await?;
                _ = done.send(());
            }
            Order::StepDown => {
                (self.abstains_until, session.is_active) = (Instant::now() + ABSTENTION, None);
                let delete = TxnOp::delete(self.active_key(), None);
                let fence = self.is_ours(self.active_key());
                soon(
                    session
                        .client
                        .txn(Txn::new().when([fence]).and_then([delete])),
                )
                .await?;
                let lease = self.lease();
                let key = self.active_key();
                session
                    .keys
                    .retain(|name, own| *name != key || own.lease() != lease);
            }
            Order::GaveWay if session.is_active == Some(true) => {
                return broken("the standby has announced itself");
            }
            Order::Sessions(count) => self.member.sessions = count,
            Order::AskTurn | Order::GaveWay | Order::Stop => {}
        }
        Ok(())
    }

    async fn write(&mut self, session: &mut Session, mut writes: Vec<Write>) -> Result<()> {
        let is_too_much = {
            let shelf = self.shelf.lock();
            writes.retain(|write| shelf.differs(write));
            let size = |bytes: Option<&crate::Bytes>| bytes.map_or(0, |own| own.len());
            let added: usize = writes.iter().map(|(_, new)| size(new.as_ref())).sum();
            let freed: usize = writes
                .iter()
                .map(|(slot, _)| size(shelf.records.get(slot)))
                .sum();
            added > freed && shelf.bytes + added - freed > self.settings.max_bytes
        };
        if is_too_much {
            let limit = self.settings.max_bytes;
            let cause = format!("the limit of {limit} bytes, `max_bytes` in [cluster], is reached");
            self.tell(News::Failed(cause));
            return Ok(());
        }
        let fences = [self.own_key("turn"), self.active_key()].map(|key| self.is_ours(key));
        let mut written = Vec::new();
        for (index, fence) in fences.iter().enumerate() {
            let log = &mut self.logs[index];
            let own = Vec::from_iter(writes.extract_if(.., |write| log.holds(write.0)));
            if own.is_empty() {
                continue;
            }
            if let Err(cause) = log.append(&session.client, fence, &own).await {
                self.tell(News::Failed(self.explain(&cause)));
                return Err(cause);
            }
            let mut shelf = self.shelf.lock();
            own.into_iter().for_each(|write| shelf.keep(write));
            written.push(index);
        }
        self.tell(News::Stored);
        for index in written {
            let log = &mut self.logs[index];
            if let Some(revision) = log
                .shorten(&session.client, &fences[index], &self.shelf)
                .await?
            {
                self.compact(session, revision).await;
            }
        }
        Ok(())
    }

    async fn send(&self, session: &mut Session, mail: &[Mail]) -> Result<()> {
        let mut letters = vec![Vec::new()];
        for own in mail.iter().filter_map(|own| rmp_serde::to_vec(own).ok()) {
            match letters.last_mut() {
                _ if own.len() > limits::MAIL_BYTES => {
                    tracing::warn!(
                        "a message of {} bytes is too large for other nodes",
                        own.len()
                    );
                }
                Some(last) if last.len() + own.len() <= limits::MAIL_BYTES => last.extend(own),
                _ => letters.push(own),
            }
        }
        let (mut writer, key) = (session.client.kv_client(), self.own_key("mail"));
        for letter in letters {
            let put = writer.put(&*key, letter, self.leased());
            patiently(&session.client, &key, put).await?;
        }
        Ok(())
    }
}
