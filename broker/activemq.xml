<?xml version="1.0" encoding="UTF-8"?>
<!--
  ActiveMQ Classic for development and tests, with no authentication. The container runs it, and it is a start for
  a configuration of your own. Each value comes from a system property, or from a variable such as PYXAMS_HOST.
-->
<beans xmlns="http://www.springframework.org/schema/beans"
       xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"
       xsi:schemaLocation="http://www.springframework.org/schema/beans http://www.springframework.org/schema/beans/spring-beans.xsd
                           http://activemq.apache.org/schema/core http://activemq.apache.org/schema/core/activemq-core.xsd">

  <bean class="org.springframework.context.support.PropertySourcesPlaceholderConfigurer"/>

  <broker xmlns="http://activemq.apache.org/schema/core" brokerName="localhost" dataDirectory="${pyxams.data}"
          schedulerSupport="true" useJmx="false">
    <destinationPolicy>
      <policyMap>
        <policyEntries>
          <policyEntry topic=">">
            <pendingMessageLimitStrategy><constantPendingMessageLimitStrategy limit="1000"/></pendingMessageLimitStrategy>
          </policyEntry>
          <!--
            One entry applies to a queue, and inherits nothing: change these, and do not repeat their patterns.
            The two limits are those of a queue with no entry. An entry's own default ends a browse at 400 messages.
            The cache can delete stored messages after a recovered OpenWire branch commits.
          -->
          <policyEntry queue=">" useCache="false" prioritizedMessages="true"
                       maxBrowsePageSize="2147483647" maxProducersToAudit="1024"/>
          <policyEntry queue="pyxams.>" maxBrowsePageSize="2147483647" maxProducersToAudit="1024"/>
        </policyEntries>
      </policyMap>
    </destinationPolicy>

    <persistenceAdapter>
      <kahaDB directory="${pyxams.data}/kahadb" journalDiskSyncStrategy="always"/>
    </persistenceAdapter>

    <systemUsage>
      <systemUsage>
        <memoryUsage><memoryUsage percentOfJvmHeap="70"/></memoryUsage>
        <storeUsage><storeUsage limit="100 gb"/></storeUsage>
        <tempUsage><tempUsage limit="50 gb"/></tempUsage>
      </systemUsage>
    </systemUsage>

    <!-- Leave allowLinkStealing off: a holder's slot is safe only while the broker admits one connection a client id. -->
    <transportConnectors>
      <transportConnector name="openwire" uri="tcp://${pyxams.host:127.0.0.1}:${pyxams.openwire.port:61616}"/>
      <transportConnector name="stomp" uri="stomp://${pyxams.host:127.0.0.1}:${pyxams.stomp.port:61613}"/>
    </transportConnectors>
  </broker>
</beans>
