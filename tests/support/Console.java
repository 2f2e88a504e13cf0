import javax.management.MBeanServerConnection;
import javax.management.ObjectName;
import javax.management.openmbean.CompositeData;
import javax.management.remote.JMXConnector;
import javax.management.remote.JMXConnectorFactory;
import javax.management.remote.JMXServiceURL;

/** Presses Retry on each message of a queue, by the operation that the broker's web console calls. */
public final class Console {
    public static void main(String[] arguments) throws Exception {
        JMXServiceURL url = new JMXServiceURL("service:jmx:rmi:///jndi/rmi://127.0.0.1:" + arguments[0] + "/jmxrmi");
        try (JMXConnector connector = JMXConnectorFactory.connect(url)) {
            MBeanServerConnection server = connector.getMBeanServerConnection();
            boolean artemis = arguments[1].equals("artemis");
            String pattern = artemis ? "*:queue=\"" + arguments[2] + "\",*" : "*:destinationName=" + arguments[2] + ",*";
            // Classic's producers and consumers have the queue's name too.
            ObjectName queue = server.queryNames(new ObjectName(pattern), null).stream()
                .filter(name -> name.getKeyProperty("endpoint") == null).findFirst().orElseThrow();
            for (CompositeData message : (CompositeData[]) server.invoke(queue, "browse", null, null)) {
                Object id = artemis ? Long.valueOf(message.get("messageID").toString()) : message.get("JMSMessageID");
                String[] signature = {artemis ? "long" : "java.lang.String"};
                System.out.println(server.invoke(queue, "retryMessage", new Object[] {id}, signature));
            }
        }
    }
}
