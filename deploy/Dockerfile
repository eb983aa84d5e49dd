# From the top of the repository: docker build -f deploy/Dockerfile -t selfserv .
FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /usr/local

FROM debian:bookworm-slim
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates libssl3 \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 10001 -g 10001 -m 700 /var/lib/selfserv
COPY --from=build /usr/local/bin/selfserv /usr/local/bin/selfserv
USER 10001:10001
VOLUME /var/lib/selfserv
ENV SELFSERV_LOG_FORMAT=json
ENTRYPOINT ["selfserv"]
CMD ["--help"]
