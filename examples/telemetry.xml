<subscriptions xmlns="urn:ietf:params:xml:ns:yang:ietf-subscribed-notifications"
               xmlns:yp="urn:ietf:params:xml:ns:yang:ietf-yang-push"
               xmlns:ds="urn:ietf:params:xml:ns:yang:ietf-datastores"
               xmlns:if="urn:ietf:params:xml:ns:yang:ietf-interfaces"
               xmlns:hw="urn:homeward:yang:subscriptions">
  <!-- Counters every ten seconds, with no hole after an outage. -->
  <subscription>
    <id>2</id>
    <yp:datastore>ds:operational</yp:datastore>
    <yp:datastore-xpath-filter>/if:interfaces/if:interface/if:statistics</yp:datastore-xpath-filter>
    <yp:periodic><yp:period>1000</yp:period></yp:periodic>
    <hw:journal-updates/>
    <hw:resume-after-reboot/>
    <transport>hw:netconf-tls</transport>
    <receivers>
      <receiver><name>lab</name><hw:address>127.0.0.1</hw:address><hw:port>4335</hw:port></receiver>
    </receivers>
  </subscription>
  <!-- All else about the interfaces, as it changes. -->
  <subscription>
    <id>3</id>
    <yp:datastore>ds:operational</yp:datastore>
    <yp:datastore-xpath-filter>/if:interfaces</yp:datastore-xpath-filter>
    <yp:on-change/>
    <transport>hw:netconf-tls</transport>
    <receivers>
      <receiver><name>lab</name><hw:address>127.0.0.1</hw:address><hw:port>4335</hw:port></receiver>
    </receivers>
  </subscription>
</subscriptions>
