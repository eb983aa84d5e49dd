//! The least that HTTP/1.1 needs, since the load shares its cores with what it measures.

use anyhow::{Context, Result, ensure};
use std::net::SocketAddr;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

pub struct Connection {
    stream: BufReader<TcpStream>,
    address: SocketAddr,
}

impl Connection {
    pub async fn open(address: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        Ok(Self {
            stream: BufReader::new(stream),
            address,
        })
    }

    pub async fn post(&mut self, path: &str, body: &str) -> Result<serde_json::Value> {
        self.post_with(path, "", body).await
    }

    /// Each of `headers` ends its own line.
    pub async fn post_with(&mut self, path: &str, headers: &str, body: &str) -> Result<serde_json::Value> {
        Ok(serde_json::from_slice(&self.send("POST", path, headers, body).await?)?)
    }

    pub async fn get(&mut self, path: &str) -> Result<serde_json::Value> {
        Ok(serde_json::from_slice(&self.send("GET", path, "", "").await?)?)
    }

    pub async fn text(&mut self, path: &str) -> Result<String> {
        Ok(String::from_utf8(self.send("GET", path, "", "").await?)?)
    }

    async fn send(&mut self, method: &str, path: &str, headers: &str, body: &str) -> Result<Vec<u8>> {
        let request = format!(
            "{method} {path} HTTP/1.1\r\nhost: {}\r\n{headers}content-type: application/json\r\ncontent-length: {}\r\n\r\n{body}",
            self.address,
            body.len()
        );
        self.stream.write_all(request.as_bytes()).await?;
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            ensure!(
                self.stream.read_line(&mut head).await? > 0,
                "the node closed the connection"
            );
        }
        let length = head
            .lines()
            .find_map(|line| line.strip_prefix("content-length: "))
            .context("no content-length")?;
        let mut body = vec![0; length.parse()?];
        self.stream.read_exact(&mut body).await?;
        ensure!(
            head.starts_with("HTTP/1.1 2"),
            "{path}: {}",
            String::from_utf8_lossy(&body)
        );
        Ok(body)
    }
}

/// Posts the numbers below `count` as `{"n": N}`, so many at a time. Gives what `take` makes of each answer.
pub async fn post_many<T: Send + 'static>(
    api: SocketAddr,
    path: &'static str,
    (count, clients): (usize, usize),
    take: fn(usize, serde_json::Value) -> Result<Option<T>>,
) -> Result<Vec<T>> {
    let client = |first: usize| async move {
        let mut connection = Connection::open(api).await?;
        let mut taken = Vec::new();
        for n in (first..count).step_by(clients) {
            taken.extend(take(n, connection.post(path, &format!("{{\"n\":{n}}}")).await?)?);
        }
        anyhow::Ok(taken)
    };
    let all = (0..clients)
        .map(client)
        .collect::<tokio::task::JoinSet<_>>()
        .join_all()
        .await;
    Ok(all
        .into_iter()
        .collect::<Result<Vec<_>>>()?
        .into_iter()
        .flatten()
        .collect())
}
