# From the repository's root: docker build -f deploy/Dockerfile -t atlas-rdf .
FROM python:3.11-slim AS build
COPY pyproject.toml README.md /source/
COPY atlas /source/atlas
COPY grammar /source/grammar
COPY examples /source/examples
RUN python -m venv /opt/atlas && /opt/atlas/bin/pip install --no-cache-dir /source

FROM python:3.11-slim
COPY --from=build /opt/atlas /opt/atlas
RUN useradd --uid 7400 --user-group --create-home atlas && install -d -o atlas -g atlas -m 700 /data
USER 7400:7400
ENV PATH=/opt/atlas/bin:$PATH
ENV ATLAS_DATA=/data
ENV ATLAS_BIND=0.0.0.0:7400
VOLUME /data
EXPOSE 7400/tcp 7400/udp
# http.client, because urllib would send the request to a proxy that the environment names.
HEALTHCHECK --interval=10s --start-period=60s CMD ["python", "-c", "import http.client, sys; node = http.client.HTTPConnection('127.0.0.1:7400', timeout=5); node.request('GET', '/ready?settled=true'); sys.exit(node.getresponse().status != 200)"]
ENTRYPOINT ["atlas"]
CMD ["node"]
