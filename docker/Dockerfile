# From the root of the repository:
#   docker build -f docker/Dockerfile -t systole .
# With `--build-arg FEATURES=` it builds in less than half the time, without SQL, tables or the cluster.

# The Debian release of this stage must be that of the last, whose libraries the binary loads.
FROM rust:1.95-slim-trixie AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock ./
COPY scripts/setup scripts/
RUN scripts/setup
# Cargo wants the targets that its manifest names, also those that it does not build.
COPY benches benches
COPY crates crates
COPY src src
ARG FEATURES=sql
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target,sharing=locked \
    cargo build --release --locked --no-default-features --features "$FEATURES" \
    && install -D target/release/systole /out/systole \
    && mkdir /out/data

# The made-up audience of compose.yaml.
FROM python:3.13-slim-trixie AS feeder
RUN pip install --no-cache-dir confluent-kafka==2.16.1
COPY scripts/feed-heartbeats /feeder/
COPY scripts/synthetic /feeder/synthetic
USER 65532:65532
ENTRYPOINT ["python3", "/feeder/feed-heartbeats"]

# The C library, OpenSSL, zlib and certificate authorities. It has no shell.
FROM gcr.io/distroless/cc-debian13:nonroot AS systole
COPY LICENSE /usr/share/doc/systole/
COPY --from=build /out/systole /usr/local/bin/
# A new volume takes its owner from the folder that it covers.
COPY --from=build --chown=65532:65532 /out/data /data
# By number, so that Kubernetes can tell that it is not root.
USER 65532:65532
WORKDIR /data
# Spill files go there too, so the rest may be read-only.
ENV TMPDIR=/data
# A missing library fails the build, and not the first start.
RUN ["/usr/local/bin/systole", "--version"]
EXPOSE 8081
ENTRYPOINT ["/usr/local/bin/systole"]
CMD ["--help"]
