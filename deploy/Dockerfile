# From the repository's root: docker build -f deploy/Dockerfile -t gavel .

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
# A cache mount is not part of the layer, so the binary is copied out in the same step.
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target,sharing=locked \
    cargo build --release --locked --bin gavel \
    && cp target/release/gavel /gavel

# The builder's Debian release, so that the C library matches.
FROM debian:bookworm-slim
# The Redis client trusts only the system's roots, and this base has none.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
RUN groupadd --gid 10001 gavel \
    && useradd --uid 10001 --gid gavel --no-create-home --shell /usr/sbin/nologin gavel \
    && install -d -o gavel -g gavel -m 0700 /var/lib/gavel
COPY --from=build /gavel /usr/local/bin/gavel
COPY LICENSE /usr/share/doc/gavel/LICENSE
# A number, because Kubernetes cannot tell from a name that the user is not root.
USER 10001:10001
EXPOSE 8080 9090
# No shell in between: Gavel itself must get SIGTERM and SIGHUP.
ENTRYPOINT ["gavel"]
CMD ["serve", "--config", "/etc/gavel/gavel.toml"]
