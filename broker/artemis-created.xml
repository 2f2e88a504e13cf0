<?xml version="1.0" encoding="UTF-8"?>
<!--
  A profile: Artemis with the values that `artemis create` chooses, logins included, and with every address paging as
  it does under a backlog. Set java.security.auth.login.config to a file that has the domain "activemq".
-->
<configuration xmlns="urn:activemq">
  <core xmlns="urn:activemq:core">
    <name>created</name>
    <jmx-management-enabled>false</jmx-management-enabled>
    <max-redelivery-records>1</max-redelivery-records>
    <max-disk-usage>${pyxams.disk:90}</max-disk-usage>

    <journal-type>NIO</journal-type>
    <journal-pool-files>10</journal-pool-files>
    <!-- `artemis create` measures the disk for these two. -->
    <journal-buffer-timeout>100000</journal-buffer-timeout>
    <page-sync-timeout>100000</page-sync-timeout>
    <journal-directory>${pyxams.data}/journal</journal-directory>
    <bindings-directory>${pyxams.data}/bindings</bindings-directory>
    <paging-directory>${pyxams.data}/paging</paging-directory>
    <large-messages-directory>${pyxams.data}/large-messages</large-messages-directory>

    <acceptors>
      <acceptor name="artemis">tcp://127.0.0.1:${pyxams.openwire.port}?protocols=CORE,STOMP,OPENWIRE;useEpoll=false;useKQueue=false;supportAdvisory=false;suppressInternalManagementObjects=false</acceptor>
      <acceptor name="stomp">tcp://127.0.0.1:${pyxams.stomp.port}?protocols=STOMP;useEpoll=false;useKQueue=false</acceptor>
    </acceptors>

    <security-settings>
      <security-setting match="#">
        <permission type="send" roles="amq"/>
        <permission type="consume" roles="amq"/>
        <permission type="browse" roles="amq"/>
        <permission type="createAddress" roles="amq"/>
        <permission type="deleteAddress" roles="amq"/>
        <permission type="createDurableQueue" roles="amq"/>
        <permission type="deleteDurableQueue" roles="amq"/>
        <permission type="createNonDurableQueue" roles="amq"/>
        <permission type="deleteNonDurableQueue" roles="amq"/>
      </security-setting>
    </security-settings>

    <address-settings>
      <address-setting match="#">
        <dead-letter-address>DLQ</dead-letter-address>
        <expiry-address>ExpiryQueue</expiry-address>
        <auto-delete-queues>false</auto-delete-queues>
        <auto-delete-addresses>false</auto-delete-addresses>
        <address-full-policy>PAGE</address-full-policy>
        <max-read-page-bytes>20M</max-read-page-bytes>
        <!-- The one change: it would be -1, and paging would start at half of the heap. -->
        <max-size-bytes>0</max-size-bytes>
      </address-setting>
    </address-settings>

    <addresses>
      <address name="DLQ"><anycast><queue name="DLQ"/></anycast></address>
      <address name="ExpiryQueue"><anycast><queue name="ExpiryQueue"/></anycast></address>
    </addresses>
  </core>
</configuration>
