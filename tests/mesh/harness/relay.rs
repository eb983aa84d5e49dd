//! Stands in a link between two nodes: it keeps what passes, and can be cut.

use super::Port;
use std::sync::{Arc, Mutex};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, tcp};
use tokio::sync::watch;

pub struct Relay {
    port: Port,
    is_cut: watch::Sender<bool>,
    silencing: watch::Sender<()>,
    seen: Arc<Mutex<Vec<u8>>>,
}

async fn pass(mut from: tcp::ReadHalf<'_>, mut to: tcp::WriteHalf<'_>, seen: &Mutex<Vec<u8>>) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok(count @ 1..) = from.read(&mut buffer).await {
        seen.lock().unwrap().extend(&buffer[..count]);
        let Ok(()) = to.write_all(&buffer[..count]).await else {
            return;
        };
    }
}

impl Relay {
    pub async fn to(target: &str) -> Self {
        let relay = Self {
            port: Port::free(),
            is_cut: watch::Sender::new(false),
            silencing: watch::Sender::new(()),
            seen: Arc::default(),
        };
        let listener = TcpListener::bind(relay.address()).await.unwrap();
        let target = target.to_owned();
        let is_cut = relay.is_cut.subscribe();
        let seen = relay.seen.clone();
        let silencing = relay.silencing.clone();
        tokio::spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                let target = target.clone();
                let mut is_cut = is_cut.clone();
                let seen = seen.clone();
                let mut silenced = silencing.subscribe();
                tokio::spawn(async move {
                    let Ok(mut far) = TcpStream::connect(target).await else {
                        return;
                    };
                    [&near, &far]
                        .iter()
                        .for_each(|stream| stream.set_nodelay(true).unwrap());
                    let near = near.split();
                    let far = far.split();
                    let back = Mutex::default();
                    tokio::select! {
                        biased;
                        () = async { drop(is_cut.wait_for(|is_cut| *is_cut).await) } => {}
                        _ = silenced.changed() => std::future::pending().await,
                        () = pass(near.0, far.1, &seen) => {}
                        () = pass(far.0, near.1, &back) => {}
                    }
                });
            }
        });
        relay
    }

    pub fn address(&self) -> String {
        self.port.address()
    }

    /// What is on its way is lost.
    pub fn set_cut(&self, is_cut: bool) {
        self.is_cut.send_replace(is_cut);
    }

    /// They stay open and pass nothing more, as when a firewall has forgotten them. New ones work.
    pub fn silence_open_connections(&self) {
        self.silencing.send_replace(());
    }

    /// Whether this text has gone towards the target.
    pub fn has_seen(&self, text: &str) -> bool {
        self.seen
            .lock()
            .unwrap()
            .windows(text.len())
            .any(|window| window == text.as_bytes())
    }
}
