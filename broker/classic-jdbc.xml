<?xml version="1.0" encoding="UTF-8"?>
<!--
  A profile: Classic with its store in PostgreSQL. Set the system property pyxams.jdbc to the database's JDBC URL.
-->
<beans xmlns="http://www.springframework.org/schema/beans"
       xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"
       xsi:schemaLocation="http://www.springframework.org/schema/beans http://www.springframework.org/schema/beans/spring-beans.xsd
                           http://activemq.apache.org/schema/core http://activemq.apache.org/schema/core/activemq-core.xsd">

  <bean class="org.springframework.context.support.PropertySourcesPlaceholderConfigurer"/>

  <bean id="store" class="org.apache.commons.dbcp2.BasicDataSource" destroy-method="close">
    <property name="driverClassName" value="org.postgresql.Driver"/>
    <property name="url" value="${pyxams.jdbc}"/>
    <property name="maxTotal" value="20"/>
  </bean>

  <broker xmlns="http://activemq.apache.org/schema/core" brokerName="jdbc" dataDirectory="${pyxams.data}" useJmx="false">
    <persistenceAdapter>
      <jdbcPersistenceAdapter dataSource="#store"/>
    </persistenceAdapter>

    <transportConnectors>
      <transportConnector name="openwire" uri="tcp://127.0.0.1:${pyxams.openwire.port}"/>
      <transportConnector name="stomp" uri="stomp://127.0.0.1:${pyxams.stomp.port}"/>
    </transportConnectors>
  </broker>
</beans>
