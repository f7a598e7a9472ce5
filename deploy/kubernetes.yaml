# Three nodes. It needs the Secret `atlas` and, for the first start only, the ConfigMap
# `atlas-founder`; docs/operations.md has the steps.
apiVersion: v1
kind: Service
metadata:
  name: atlas-peers
spec:
  clusterIP: None
  # After a whole restart no node is ready until it has found others.
  publishNotReadyAddresses: true
  selector: {app: atlas}
  ports:
    - {name: http, port: 7400, protocol: TCP}
    - {name: kademlia, port: 7400, protocol: UDP}
---
apiVersion: v1
kind: Service
metadata:
  name: atlas
spec:
  selector: {app: atlas}
  ports:
    - {name: http, port: 7400, protocol: TCP}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: atlas
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: atlas}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: atlas
spec:
  serviceName: atlas-peers
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: atlas}
  template:
    metadata:
      labels: {app: atlas}
    spec:
      # The Service named atlas would otherwise fill the environment with ATLAS_ variables.
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 7400
        fsGroup: 7400
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: atlas}
      containers:
        - name: atlas
          image: atlas-rdf  # build deploy/Dockerfile, push it, and name it here
          command:
            - sh
            - -c
            - |
              if [ "$POD" = "$FOUNDER" ]; then unset ATLAS_JOIN; fi
              exec atlas node --key-file /run/atlas/network.key --publishers /run/atlas/publishers
          env:
            - name: POD
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
            - name: FOUNDER
              valueFrom:
                configMapKeyRef: {name: atlas-founder, key: pod, optional: true}
            - name: ATLAS_ADVERTISE
              value: $(POD).atlas-peers
            - name: ATLAS_JOIN
              value: atlas-0.atlas-peers,atlas-1.atlas-peers,atlas-2.atlas-peers
            # The names that other namespaces use look like public ones, which a node serves only if told.
            - name: ATLAS_CORS
              value: >-
                http://atlas.$(NAMESPACE):7400
                http://atlas-peers.$(NAMESPACE):7400
                http://$(POD).atlas-peers.$(NAMESPACE):7400
          ports:
            - {name: http, containerPort: 7400, protocol: TCP}
            - {name: kademlia, containerPort: 7400, protocol: UDP}
          startupProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /health, port: http}
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            # A rolling restart must not take the next pod while shards are still short of this one.
            httpGet: {path: "/ready?settled=true", port: http}
            periodSeconds: 2
            timeoutSeconds: 5
          lifecycle:
            # The Service goes on sending requests for a moment after the pod is told to stop.
            preStop:
              exec: {command: [sleep, "5"]}
          resources:
            requests: {cpu: 500m, memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: secrets, mountPath: /run/atlas, readOnly: true}
      volumes:
        - name: secrets
          secret: {secretName: atlas}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
