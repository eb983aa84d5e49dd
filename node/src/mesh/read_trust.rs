//! Reads a node's `tls`, `allow`, `tokens` and `people`. No message repeats a token.

use super::read::{MeshReader, keys};
use super::substitution::Usage;
use super::{Allowances, Binding, Identity, NodeConfig, Role, Service, Token};
use rustls::pki_types::DnsName;
use selfserv_language::source::{Diagnostic, Entry, Fields, Node, Value};
use selfserv_language::tables::human::PEOPLE;
use selfserv_worklist::People;
use sha2::{Digest, Sha256};

const SHORTEST_TOKEN: usize = 16;

impl MeshReader<'_> {
    /// Nothing if the mesh has no TLS. The paths of a node that runs elsewhere may need variables that only it has.
    pub(super) fn identity(&mut self, node: &Entry, fields: Fields, hosted: bool) -> Option<Identity> {
        let Some(folder) = self.tls_folder.clone() else {
            let hint =
                "add `tls: pki` at the top level, naming the folder of the files that nodes do not name themselves";
            if let Some(it) = fields.entry("tls") {
                self.reader.error("the mesh has no TLS", it.key_span, hint);
            }
            return None;
        };
        let own = fields
            .get("tls")
            .and_then(|tls| self.reader.fields(tls, "a node's `tls`", keys::TLS));
        let mut text = |key: &str| {
            let written = self.expand(
                own?.get(key).filter(|_| hosted || ["name", "ca"].contains(&key))?,
                Usage::Public,
            );
            self.plain(&written)
        };
        let [name, ca, certificate, key] = ["name", "ca", "certificate", "key"].map(&mut text);
        let name = name.unwrap_or(node.key.clone()).to_lowercase();
        let span = own
            .and_then(|own| own.get("name"))
            .map_or(node.key_span, |name| name.span);
        if DnsName::try_from(name.as_str()).is_err() {
            self.reader.error(
                "this cannot be the name in a certificate",
                span,
                "give the node `tls: {name: a DNS name}`",
            );
        } else if let Some(first) = self.tls_names.insert(name.clone(), span) {
            let problem =
                Diagnostic::error(format!("two nodes would both be `{name}`"), span).related(first, "first here");
            self.reader.report(problem.hint("give one `tls: {name: …}`"));
        }
        let path = |own: Option<String>, usual: String| own.map_or(folder.join(usual), |own| self.folder.join(own));
        Some(Identity {
            name,
            ca: path(ca, "ca.pem".into()),
            certificate: path(certificate, format!("{}.pem", node.key)),
            key: path(key, format!("{}.key", node.key)),
        })
    }

    pub(super) fn allowances(&mut self, node: &Node) -> Allowances {
        let mut allowances = Allowances::default();
        for entry in self
            .reader
            .map(node, "a map from nodes to the services that they may use")
            .into_iter()
            .flatten()
        {
            if !self.nodes.contains(&entry.key) {
                let problem = Diagnostic::error(format!("the mesh has no node `{}`", entry.key), entry.key_span);
                self.reader
                    .report(problem.suggest(&entry.key, self.nodes.iter().map(String::as_str)));
            }
            let services = match &entry.node.value {
                Value::Text(word) if word == "all" => None,
                Value::List(items) => Some(
                    items
                        .iter()
                        .filter_map(|it| Some(self.reader.name(it, "a service")?.text))
                        .collect(),
                ),
                _ => self
                    .reader
                    .mismatch(&entry.node, "a list of services, or `all`")
                    .or(Some(Default::default())),
            };
            allowances.0.insert(entry.key.clone(), services);
        }
        allowances
    }

    pub(super) fn tokens(&mut self, node: &Node) -> Vec<Token> {
        let node = self.expand(node, Usage::Public);
        let mut tokens = Vec::<Token>::new();
        let entries = self.reader.map(&node, "a map from names to tokens");
        if entries.is_some_and(<[Entry]>::is_empty) {
            self.reader.error(
                "there is no token here",
                node.span,
                "add one, or remove `tokens` to leave the API open",
            );
        }
        for entry in entries.into_iter().flatten() {
            let Some((fields, roles)) = self.token_roles(entry) else {
                continue;
            };
            self.add_token(entry, fields, roles, &mut tokens);
        }
        tokens
    }

    /// They are offered as one service, so `allow` and the catalogue treat them as any other.
    pub(super) fn people(&mut self, entry: &Entry, config: &mut NodeConfig) {
        let node = self.expand(&entry.node, Usage::Public);
        let mut signed_in = Vec::new();
        config.people = People::read(&mut self.reader, &node, |entry, fields| {
            signed_in.extend(
                fields
                    .entry("token")
                    .or(fields.entry("sha256"))
                    .map(|_| (entry, fields)),
            );
        });
        for (entry, fields) in signed_in {
            _ = self.add_token(entry, fields, vec![Role::Work], &mut config.tokens);
        }
        if config.api.is_none() {
            self.reader.error(
                "people work through the API, which this node does not have",
                entry.key_span,
                "give it an `api` address",
            );
        }
        if config
            .services
            .insert(PEOPLE.into(), Service::new(Binding::People))
            .is_some()
        {
            self.reader.error(
                format!("a node with people cannot have a service `{PEOPLE}`"),
                entry.key_span,
                "rename the service",
            );
        }
    }

    fn token_roles<'n>(&mut self, entry: &'n Entry) -> Option<(Fields<'n>, Vec<Role>)> {
        self.reader.check_name(&entry.key, entry.key_span, "a token");
        let fields = self.reader.fields(&entry.node, "a token", keys::TOKEN)?;
        let roles = self.reader.required(fields, "roles", "[read, run]")?;
        let roles = if let Value::List(items) = &roles.value {
            &items[..]
        } else {
            std::slice::from_ref(roles)
        };
        let choices = Role::ALL.map(|role| (role.name(), role));
        Some((
            fields,
            roles
                .iter()
                .filter_map(|role| self.reader.choice(role, &choices))
                .collect(),
        ))
    }

    fn add_token(&mut self, entry: &Entry, fields: Fields, roles: Vec<Role>, tokens: &mut Vec<Token>) -> Option<()> {
        let (kind, node) = match self
            .reader
            .one_of(fields, &["token", "sha256"], "give the token or its digest")
        {
            Some(written) => written,
            None => ("token", self.reader.required(fields, "token", "\"${env:API_TOKEN}\"")?),
        };
        let text = self.plain(node)?;
        let text = text.trim();
        let sha256 = match kind {
            "token" if text.len() >= SHORTEST_TOKEN && text.bytes().all(|byte| byte.is_ascii_graphic()) => {
                Some(Sha256::digest(text).into())
            }
            "token" => None,
            _ => {
                let byte = |at: usize| u8::from_str_radix(text.get(at..at + 2)?, 16).ok();
                (0..text.len())
                    .step_by(2)
                    .map(byte)
                    .collect::<Option<Vec<u8>>>()
                    .and_then(|bytes| bytes.try_into().ok())
            }
        };
        if sha256.is_none() {
            let hint = format!(
                "a token has at least {SHORTEST_TOKEN} ASCII characters and no spaces, and a digest 64 hexadecimal digits; try `openssl rand -hex 24`"
            );
            self.reader
                .error(format!("this `{kind}` cannot be used"), entry.key_span, hint);
        }
        if let Some(twin) = tokens.iter().find(|known| Some(known.sha256) == sha256) {
            self.reader.error(
                format!("this is the same token as `{}`", twin.name),
                entry.key_span,
                "make another",
            );
        }
        tokens.push(Token {
            name: entry.key.clone(),
            sha256: sha256?,
            roles,
        });
        Some(())
    }
}
