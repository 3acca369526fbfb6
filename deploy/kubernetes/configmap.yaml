apiVersion: v1
kind: ConfigMap
metadata:
  name: gavel
data:
  gavel.toml: |
    [server]
    listen = "0.0.0.0:8080"
    # Prometheus and the health checks come from other hosts, so the admin port needs a token.
    admin_listen = "0.0.0.0:9090"
    admin_token = "${GAVEL_ADMIN_TOKEN}"
    public_url = "${GAVEL_PUBLIC_URL}"
    # After SIGTERM, keep serving until every proxy has dropped this pod's address.
    shutdown_delay_ms = 5000
    # As many as the CPU request. With no CPU limit, the default would be every core of the host.
    workers = 2

    [state]
    redis_url = "${GAVEL_REDIS_URL}"

    [ledger]
    postgres_url = "${GAVEL_POSTGRES_URL}"

    [tracking]
    # The same on every node: an impression seldom returns to the node that ran its auction.
    secrets = ["${GAVEL_TRACKING_SECRET}"]

    [log]
    format = "json"

    [auction]
    floor = 1.0
    commission = 0.15

    # The latency alerts and the grace period for a stop are sized for these.
    [timeouts_ms]
    contextual = 2000
    opener = 800
    render = 1000
    openrtb_max = 3000

    [[publishers]]
    id = "chat-app"
    api_key = "${CHAT_APP_API_KEY}"
    rate_limit = 1000

    [[dsps]]
    id = "chat-dsp"
    bid_url = "https://chat-dsp.example/bid"
    render_url = "https://chat-dsp.example/render-ad"
    api_key = "${CHAT_DSP_API_KEY}"

    [[dsps]]
    id = "openrtb-dsp"
    protocol = "openrtb"
    bid_url = "https://openrtb-dsp.example/bid"
