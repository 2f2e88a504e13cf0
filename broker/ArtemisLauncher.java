import java.util.Arrays;
import java.util.Collection;
import org.apache.activemq.artemis.core.server.ActiveMQServer;
import org.apache.activemq.artemis.core.server.embedded.EmbeddedActiveMQ;
import org.apache.activemq.artemis.spi.core.security.ActiveMQJAASSecurityManager;

/** Artemis, configured by an XML file. */
public final class ArtemisLauncher extends Launcher {
    private final EmbeddedActiveMQ broker = new EmbeddedActiveMQ();

    public static void main(String[] arguments) {
        new ArtemisLauncher().run();
    }

    @Override
    String start() throws Exception {
        if (System.getProperty("java.security.auth.login.config") != null) {
            broker.setSecurityManager(new ActiveMQJAASSecurityManager("activemq"));
        }
        ActiveMQServer server = broker.setConfigResourcePath(System.getProperty("pyxams.config")).start().getActiveMQServer();
        // Artemis only logs a failure to activate or to open a port.
        if (!server.isActive() || !server.getRemotingService().getAcceptors().values().stream().allMatch(a -> a.isStarted())) {
            throw new IllegalStateException("the broker did not start");
        }
        return server.getVersion().getFullVersion();
    }

    @Override
    void stop() throws Exception {
        broker.stop();
    }

    @Override
    Collection<String> queues() {
        return Arrays.asList(broker.getActiveMQServer().getActiveMQServerControl().getQueueNames("ANYCAST"));
    }
}
