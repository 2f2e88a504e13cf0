<?xml version="1.0" encoding="UTF-8"?>
<!--
  A profile: Classic as a hosting service or a careful operator runs it. It collects idle queues, gives every message
  a time to live, has a dead-letter queue for each queue, grants the least rights, and limits a frame to 10 MiB.
  Set the system property pyxams.password, which both users have.
-->
<beans xmlns="http://www.springframework.org/schema/beans"
       xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"
       xsi:schemaLocation="http://www.springframework.org/schema/beans http://www.springframework.org/schema/beans/spring-beans.xsd
                           http://activemq.apache.org/schema/core http://activemq.apache.org/schema/core/activemq-core.xsd">

  <bean class="org.springframework.context.support.PropertySourcesPlaceholderConfigurer"/>

  <broker xmlns="http://activemq.apache.org/schema/core" brokerName="managed" dataDirectory="${pyxams.data}"
          useJmx="false" schedulePeriodForDestinationPurge="10000">
    <destinationPolicy>
      <policyMap>
        <policyEntries>
          <policyEntry queue=">" gcInactiveDestinations="true" inactiveTimoutBeforeGC="600000">
            <deadLetterStrategy>
              <individualDeadLetterStrategy queuePrefix="DLQ." useQueueForQueueMessages="true"/>
            </deadLetterStrategy>
          </policyEntry>
          <policyEntry topic=">" gcInactiveDestinations="true" inactiveTimoutBeforeGC="600000"/>
        </policyEntries>
      </policyMap>
    </destinationPolicy>

    <persistenceAdapter>
      <kahaDB directory="${pyxams.data}/kahadb"/>
    </persistenceAdapter>

    <plugins>
      <timeStampingBrokerPlugin ttlCeiling="86400000" zeroExpirationOverride="86400000"/>
      <simpleAuthenticationPlugin>
        <users>
          <authenticationUser username="admin" password="${pyxams.password}" groups="admins"/>
          <authenticationUser username="shop" password="${pyxams.password}" groups="shop"/>
        </users>
      </simpleAuthenticationPlugin>
      <authorizationPlugin>
        <map>
          <authorizationMap>
            <authorizationEntries>
              <authorizationEntry queue=">" read="admins" write="admins" admin="admins"/>
              <authorizationEntry topic=">" read="admins" write="admins" admin="admins"/>
              <authorizationEntry topic="ActiveMQ.Advisory.>" read="shop" write="shop" admin="shop"/>
              <authorizationEntry queue="shop.>" read="shop" write="shop" admin="shop"/>
              <authorizationEntry queue="others.>" write="shop" admin="shop"/>
              <authorizationEntry queue="ActiveMQ.DLQ" write="shop" admin="shop"/>
              <!-- One application alone would have its name for the first star. -->
              <authorizationEntry queue="pyxams.*.*" read="shop" write="shop" admin="shop"/>
              <authorizationEntry queue="pyxams.roster" read="shop" write="shop" admin="shop"/>
              <authorizationEntry queue="pyxams.store" read="shop" write="shop" admin="shop"/>
              <authorizationEntry queue="pyxams.outcomes" read="shop" write="shop" admin="shop"/>
            </authorizationEntries>
            <tempDestinationAuthorizationEntry>
              <tempDestinationAuthorizationEntry read="admins" write="admins" admin="admins"/>
            </tempDestinationAuthorizationEntry>
          </authorizationMap>
        </map>
      </authorizationPlugin>
    </plugins>

    <transportConnectors>
      <transportConnector name="openwire" uri="tcp://127.0.0.1:${pyxams.openwire.port}?wireFormat.maxFrameSize=10485760"/>
      <transportConnector name="stomp" uri="stomp://127.0.0.1:${pyxams.stomp.port}?wireFormat.maxFrameSize=10485760"/>
    </transportConnectors>
  </broker>
</beans>
