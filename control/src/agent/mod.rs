//! The agent's core. It does no I/O and reads no clock.

mod status;

use pipeline_spec::{Node, Pipeline, Time};

use crate::proto::{
    ConfigureBundlesReply, ConfigureBundlesRequest, ConfigureReply, ConfigureRequest, ContextPage,
    DataTrees, EditReply, EditRequest, ListContextsRequest, Outcome,
};
use crate::trees::Compiled;
use crate::yang::{self, Path};
use crate::{Error, Notice, Reply, Request, Result};

/// Times are nanoseconds since 1970.
pub struct Agent {
    node: Node,
    pipeline: Box<dyn Pipeline>,
    trees: DataTrees,
    compiled: Compiled,
}

impl Agent {
    pub fn new(node: Node, pipeline: Box<dyn Pipeline>) -> Self {
        Self {
            node,
            pipeline,
            trees: DataTrees::default(),
            compiled: Compiled::default(),
        }
    }

    pub fn node(&self) -> &Node {
        &self.node
    }

    pub fn pipeline(&self) -> &dyn Pipeline {
        &*self.pipeline
    }

    /// Carries out a request, and returns once every worker uses the change.
    pub fn apply(&mut self, now: Time, request: Request) -> Reply {
        let reply = match request {
            Request::Configure(request) => Reply::Configure(self.configure(now, *request).into()),
            Request::Bundles(request) => Reply::Bundles(self.configure_bundles(now, request)),
            Request::Edit(request) => Reply::Edit(self.edit(now, *request)),
        };
        self.settle();
        reply
    }

    /// Waits until every worker uses what was changed. No reply may be sent before that.
    pub fn settle(&mut self) {
        self.pipeline.settle();
    }

    pub fn configure(&mut self, _now: Time, _request: ConfigureRequest) -> ConfigureReply {
        Error::unsupported("operations are not supported").into()
    }

    pub fn configure_bundles(
        &mut self,
        _now: Time,
        _request: ConfigureBundlesRequest,
    ) -> ConfigureBundlesReply {
        Error::unsupported("bundles are not supported").into()
    }

    pub fn edit(&mut self, _now: Time, request: EditRequest) -> EditReply {
        match self.try_edit(request) {
            Ok(()) => EditReply {
                result: Some(Outcome::Ok.into()),
                ..EditReply::default()
            },
            Err(error) => error.into(),
        }
    }

    fn try_edit(&mut self, mut request: EditRequest) -> Result<()> {
        yang::check(&mut request, "")?;
        let mut trees = self.trees.clone();
        for path in &request.delete {
            trees = Path::parse::<DataTrees>(path, "")?.delete(&trees)?;
        }
        let trees = yang::merge(&trees, &request.merge.unwrap_or_default());
        if trees.tenants.is_some() {
            return Err(Error::unsupported("tenants are not supported"));
        }
        let mut changes = Vec::new();
        let compiled = self
            .compiled
            .next(&self.node, &self.trees, &trees, &mut changes)?;
        self.pipeline.commit(changes).map_err(Error::invalid)?;
        (self.trees, self.compiled) = (trees, compiled);
        Ok(())
    }

    /// The node at `path`, with its ancestors.
    pub fn get(&self, path: &str) -> Result<DataTrees> {
        let path = Path::parse::<DataTrees>(path, "")?;
        path.get(&self.trees).ok_or_else(|| path.absent())
    }

    pub fn contexts(&self, _request: &ListContextsRequest) -> Result<ContextPage> {
        Ok(ContextPage::default())
    }

    /// The tenant that a client is bound to.
    pub fn tenant_of(&self, _client: &str) -> String {
        "default".into()
    }

    /// When [`advance`](Self::advance) next has something to run.
    pub fn deadline(&self) -> Option<Time> {
        None
    }

    /// Runs the operations that are due, and turns the data plane's events into notifications.
    pub fn advance(&mut self, _now: Time) {}

    pub fn take_notifications(&mut self) -> Vec<Notice> {
        Vec::new()
    }
}
