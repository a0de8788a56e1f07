//! When and on which thread a request is answered.

use fuser::INodeNo;

use super::Bridge;
use crate::engine::Notice;
use crate::fuse::convert::Refuse;
use crate::fuse::failures::Attempt;
use crate::fuse::{invalidator, survive_panic};
use crate::threads::spawn;
use crate::{Error, Result};

impl Bridge {
    /// Does one request's work, and then waits for the next.
    pub fn serve(&self, work: impl FnOnce()) {
        survive_panic(work);
        if !self.is_aside {
            self.shared.waiting.wait();
        }
    }

    /// Runs `work` while no other request thread opens or changes anything. Reads, writes and lookups
    /// go on. A request that is aside may wait for long, and takes no turn.
    pub fn in_turn<R>(&self, work: impl FnOnce() -> R) -> R {
        if self.is_aside {
            return work();
        }
        let _turn = self.shared.turn.lock();
        work()
    }

    /// Whether a request for the content of these nodes may have to wait for the dumps.
    pub fn must_load(&self, ids: &[INodeNo]) -> bool {
        ids.iter().any(|&id| {
            self.node(id)
                .is_ok_and(|node| self.volume.is_missing(node.file))
        })
    }

    /// Answers a request on a thread of its own. If none can be started, the reply is dropped,
    /// which says EIO.
    pub fn aside(&self, answer: impl FnOnce(&Self) + Send + 'static) {
        let bridge = self.for_aside();
        let _ = spawn("load", move || answer(&bridge));
    }

    /// Answers a request once the tree job that is in its way has ended.
    pub fn park(&self, answer: impl FnOnce(&Self) + Send + 'static) {
        assert!(!self.is_aside, "a request that is aside waits where it is");
        let bridge = self.for_aside();
        self.parked.hand_over(move || answer(&bridge));
    }

    fn for_aside(&self) -> Self {
        Self {
            volume: self.volume.waiting_for_jobs(),
            is_aside: true,
            ..self.clone()
        }
    }

    /// Answers in place unless [`Self::must_load`] says that this could hold up other requests.
    pub fn on_content(&self, ids: &[INodeNo], answer: impl FnOnce(&Self) + Send + 'static) {
        if self.must_load(ids) {
            self.aside(answer)
        } else {
            answer(self)
        }
    }

    /// Gives `send` the value of `work`, or replies with its error.
    pub fn answer<R: Refuse, T>(
        &self,
        attempt: Attempt<'_>,
        reply: R,
        work: impl FnOnce() -> Result<T>,
        send: impl FnOnce(R, T),
    ) {
        self.serve(|| self.failures.respond(attempt, reply, work(), send));
    }

    /// Like [`Self::answer`], for a request that changes the volume.
    ///
    /// If `work` gives way to a tree job, the request is parked and `work` is run again. So it must
    /// have done nothing by then that cannot be repeated.
    pub fn answer_change<R: Refuse, T>(
        &self,
        attempt: Attempt<'static>,
        reply: R,
        work: impl Fn(&Self) -> Result<T> + Send + 'static,
        send: impl FnOnce(&Self, R, T) + Send + 'static,
    ) {
        self.handles.note_use();
        self.serve(|| match self.in_turn(|| work(self)) {
            Err(Error::JobRunning) if !self.is_aside => self.park(move |bridge| {
                bridge.answer(
                    attempt,
                    reply,
                    || work(bridge),
                    |reply, value| send(bridge, reply, value),
                )
            }),
            result => self
                .failures
                .respond(attempt, reply, result, |reply, value| {
                    send(self, reply, value)
                }),
        });
    }

    /// Like [`Self::answer_change`], but it replies only once the kernel has been told of the other
    /// files that `work` changed.
    pub fn answer_when_told<R: Refuse, T: Send + 'static>(
        &self,
        attempt: Attempt<'static>,
        reply: R,
        work: impl Fn(&Self) -> Result<T> + Send + 'static,
        send: impl FnOnce(R, T) + Send + 'static,
    ) {
        self.answer_change(
            attempt,
            reply,
            move |bridge| {
                let sent_before = Notice::sent();
                Ok((sent_before, work(bridge)?))
            },
            |bridge, reply, (sent_before, value)| {
                bridge.when_told(sent_before, move || send(reply, value))
            },
        );
    }

    /// Runs `send` once the kernel has acted on the notices that this thread has sent since their
    /// count was `sent_before`.
    pub fn when_told(&self, sent_before: u64, send: impl FnOnce() + Send + 'static) {
        if Notice::sent() == sent_before {
            return send();
        }
        self.when_told_of_all(send);
    }

    /// Runs `send` once the kernel has acted on all notices so far.
    pub fn when_told_of_all(&self, send: impl FnOnce() + Send + 'static) {
        let notices = self.notices.clone();
        self.waits.hand_over(move || {
            invalidator::catch_up(&notices);
            send();
        });
    }
}
