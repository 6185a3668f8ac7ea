# Observes every Redis and Valkey server on each node. It needs a Secret called hotkeys:
#   kubectl create secret generic hotkeys --from-literal=password="$(openssl rand -hex 16)"
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: hotkeys
  labels:
    app.kubernetes.io/name: hotkeys
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: hotkeys
  template:
    metadata:
      labels:
        app.kubernetes.io/name: hotkeys
    spec:
      # The servers, their sockets and the names of their pods are all found through /proc.
      hostPID: true
      automountServiceAccountToken: false
      enableServiceLinks: false
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
          effect: NoSchedule
      containers:
        - name: hotkeys
          # Push the image that `cargo xtask dist` builds to your own registry, and name it here.
          image: localhost/hotkeys:0.1.0
          imagePullPolicy: IfNotPresent
          args:
            - serve
            - --all
            - --max-overhead=5
            - --listen=0.0.0.0:6479
            - --metrics-listen=0.0.0.0:9479
          env:
            - name: HOTKEYS_PASSWORD
              valueFrom:
                secretKeyRef:
                  name: hotkeys
                  key: password
          ports:
            - name: resp
              containerPort: 6479
            - name: metrics
              containerPort: 9479
          readinessProbe:
            httpGet:
              path: /health
              port: 9479
          # No CPU limit: a daemon that is throttled takes its probes out late.
          resources:
            requests:
              cpu: 100m
              memory: 128Mi
            limits:
              memory: 1Gi
          securityContext:
            runAsUser: 0
            allowPrivilegeEscalation: true # Kubernetes implies it with SYS_ADMIN.
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add:
                - SYS_ADMIN # Loads the probes, and enters a server's network.
                - SYS_PTRACE # Reads a server's binary and memory.
                - DAC_OVERRIDE # Opens those, and unix sockets, of other users.
                - IPC_LOCK # Maps a ring for each server beyond the limit on locked memory.
            seccompProfile:
              type: RuntimeDefault
            # The default profiles keep a container from inspecting any other.
            appArmorProfile:
              type: Unconfined
            seLinuxOptions:
              type: spc_t
