//! HTTP in: routes, keys, limits, CORS, and the console's files.

mod admin;
mod admission;
mod assets;
mod bid_request;
mod connection;
mod cors;
mod envelope;
mod inbound;
mod listener;
mod openapi;
mod overview;
mod prebid;
mod public;
mod reports;
mod respond;
mod tracking;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

pub use listener::{Workers, bind, serve_admin};

use crate::exchange::{Node, Worker};
use admission::Admission;
use overview::History;

const HOUSEKEEPING_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq)]
enum Port {
    Public,
    Admin,
}

/// What the requests of one thread share.
struct Context {
    port: Port,
    worker: Worker,
    admission: Admission,
    /// Empty on the public port.
    history: RefCell<History>,
}

impl Context {
    async fn start(node: Arc<Node>, port: Port) -> Rc<Self> {
        let context = Rc::new(Self {
            port,
            worker: Worker::new(node).await,
            admission: Admission::for_this_thread(),
            history: RefCell::default(),
        });
        let (housekeeper, watcher) = (context.clone(), context.clone());
        tokio::task::spawn_local(async move { watcher.admission.watch(&watcher.worker.node).await });
        tokio::task::spawn_local(async move {
            loop {
                housekeeper.worker.tend_connections(port == Port::Public);
                if port == Port::Admin {
                    housekeeper.history.borrow_mut().sample(&housekeeper.worker.node.roster.load());
                }
                tokio::time::sleep(HOUSEKEEPING_INTERVAL).await;
            }
        });
        context
    }
}
