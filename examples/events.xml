<vrrp-new-master-event xmlns="urn:ietf:params:xml:ns:yang:ietf-vrrp">
  <master-ip-address>192.0.2.1</master-ip-address>
  <new-master-reason>priority</new-master-reason>
</vrrp-new-master-event>
<notification xmlns="urn:ietf:params:xml:ns:netconf:notification:1.0">
  <eventTime>2026-03-01T10:00:00Z</eventTime>
  <vrrp-protocol-error-event xmlns="urn:ietf:params:xml:ns:yang:ietf-vrrp">
    <protocol-error-reason>checksum-error</protocol-error-reason>
  </vrrp-protocol-error-event>
</notification>
