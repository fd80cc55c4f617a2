FROM python:3.12-slim

COPY pyproject.toml README.md /opt/xvario/
COPY xvario /opt/xvario/xvario
RUN pip install --no-cache-dir "/opt/xvario[all]" && rm -r /opt/xvario

ENV MPLCONFIGDIR=/tmp/matplotlib NUMBA_CACHE_DIR=/var/cache/xvario
RUN mkdir /in /out && xvario tool --describe && xvario compile && chmod -R a+rwX /var/cache/xvario

WORKDIR /src
CMD ["xvario", "tool"]
