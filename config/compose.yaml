# Fairgate in front of TGI. CI cannot run this file, as it has no Docker engine and no GPU.
# Set TGI_IMAGE, MODEL_ID, ADMIN_KEY, SEARCH_KEY and BATCH_KEY (`fairgate key` makes keys), then:
#   docker compose -f config/compose.yaml up --build
name: fairgate

services:
  fairgate:
    build: {context: .., dockerfile: config/Dockerfile}
    environment:
      ADMIN_KEY: ${ADMIN_KEY:?set it to the key for the dashboard}
      SEARCH_KEY: ${SEARCH_KEY:?set it to the key of the tenant search}
      BATCH_KEY: ${BATCH_KEY:?set it to the key of the tenant batch}
    volumes:
      # An editor that replaces the file breaks this mount: write it in place, or restart.
      - ./container.yaml:/etc/fairgate/fairgate.yaml:ro
    ports:
      - "8080:8080"
      - "127.0.0.1:8081:8081"
    depends_on: [tgi]
    restart: unless-stopped
    stop_grace_period: 310s # Longer than timeouts.shutdown, so that streams can finish.
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ulimits:
      nofile: 65536 # Each waiting request holds a socket.

  # It publishes no port, so tenants cannot go round the queue.
  tgi:
    image: ${TGI_IMAGE:?set it to a text-generation-inference image}
    command: ["--model-id", "${MODEL_ID:?set it to the model to serve}", "--port", "3000"]
    environment: [HF_TOKEN]
    volumes: ["models:/data"]
    shm_size: 1g
    restart: unless-stopped
    deploy:
      resources:
        reservations:
          devices: [{driver: nvidia, count: all, capabilities: [gpu]}]

volumes:
  models:
